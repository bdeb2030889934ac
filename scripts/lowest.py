"""Run the tests with every dependency at the lowest version that pyproject.toml allows.

python scripts/lowest.py [--without EXTRA]... [--venv FOLDER] [PYTEST OPTION...]

Run it with the oldest Python that the project allows: old versions have no wheels for newer ones.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
TOOLS_ONLY = ("dev", "bench")  # extras that the package itself never imports
LINTERS = ("import-linter", "mypy", "ruff")  # no test needs them, and they want newer libraries


def pinned(requirement: str) -> str:
    """`name>=1.2,<2` as `name==1.2`."""
    found = re.fullmatch(r"([\w.\[\],-]+)>=([^,; ]+)[^;]*(;.*)?", requirement)
    if not found:
        raise SystemExit(f"pyproject.toml: {requirement!r} needs a lowest version, as in name>=1.2")
    return f"{found[1]}=={found[2]}{found[3] or ''}"


def lowest_versions(pyproject: dict, without: list[str]) -> list[str]:
    project = pyproject["project"]
    extras = project["optional-dependencies"]
    used = [extras[name] for name in extras if name not in (*TOOLS_ONLY, *without)]
    return [pinned(line) for lines in (project["dependencies"], *used) for line in lines]


def test_tools(pyproject: dict) -> list[str]:
    tools = pyproject["project"]["optional-dependencies"]["dev"]
    return [line for line in tools if not line.startswith(("online-bci", *LINTERS))]


def run(*command: str | Path) -> None:
    if code := subprocess.run(command, cwd=ROOT).returncode:
        sys.exit(code)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("--without", action="append", default=[], help="such as cnn: it is 5 GB")
    parser.add_argument("--venv", type=Path, help="keep the environment in this folder")
    args, pytest_options = parser.parse_known_args()
    pyproject = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))
    with tempfile.TemporaryDirectory() as scratch:
        folder = (args.venv or Path(scratch)).absolute()
        python = folder / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
        installed = folder / "lowest.txt"
        pins = lowest_versions(pyproject, args.without)
        # editables is what hatchling asks for to install in place.
        builder = [*map(pinned, pyproject["build-system"]["requires"]), "editables"]
        if not installed.exists() or installed.read_text("utf-8") != "\n".join(pins):
            venv.create(folder, with_pip=True)
            pip = (python, "-m", "pip", "install", "--quiet")
            run(*pip, *builder)
            run(*pip, "--no-build-isolation", "--editable", ".", *pins, *test_tools(pyproject))
            installed.write_text("\n".join(pins), "utf-8")
        # Old libraries warn of what their own, newer dependencies have deprecated.
        tolerant = ("-W", "ignore::DeprecationWarning", "-W", "ignore::FutureWarning")
        run(
            python,
            "-m",
            "pytest",
            "--numprocesses=3",
            "--dist=loadfile",
            *tolerant,
            *pytest_options,
        )


if __name__ == "__main__":
    main()
