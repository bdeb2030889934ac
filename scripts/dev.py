"""Set the project up in .venv, and run it. Needs only Python 3.11 or later.

python scripts/dev.py demo [OPTION...]    the demo; options go to 'online-bci demo'
python scripts/dev.py test [OPTION...]    the tests; options go to pytest
python scripts/dev.py quick [OPTION...]   the tests that need no LSL, browser or real recording
python scripts/dev.py lint                ruff, mypy, the import rules; ESLint after 'npm install'
python scripts/dev.py setup               only install, with the development tools
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
TOOLS = VENV / ("Scripts" if os.name == "nt" else "bin")
QUICK = (
    *(f"tests/{name}" for name in ("dsp", "recordings", "engine")),
    *(f"tests/calibration/test_{name}.py" for name in ("budget", "scores", "verdict")),
    *(f"tests/decoders/{name}" for name in ("test_fbcsp.py", "riemann/test_stages.py")),
    "tests/test_frame.py",
)


def run(tool: str, *arguments: str) -> None:
    with subprocess.Popen([TOOLS / tool, *arguments], cwd=ROOT) as process:
        while process.returncode is None:
            try:
                process.wait()
            except KeyboardInterrupt:  # the child has it too: let it shut down in its own time
                continue
    if process.returncode:
        sys.exit(process.returncode)


def install(*, dev: bool) -> None:
    """Install what is missing. Nothing is fetched again until pyproject.toml changes."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:16]
    plain, full = VENV / f"installed-{digest}", VENV / f"installed-{digest}-dev"
    if full.exists() or (plain.exists() and not dev):
        return
    print(f"Installing into {VENV} (once; a minute or two)", file=sys.stderr, flush=True)
    if not any(TOOLS.glob("pip*")):
        try:
            venv.create(VENV, with_pip=True, symlinks=os.name != "nt")
        except (subprocess.CalledProcessError, SystemExit):
            sys.exit("Could not make a virtual environment. On Debian: apt install python3-venv")
    pip = ("-m", "pip", "install", "--quiet", "--editable")
    run("python", *pip, ".[dev]" if dev else ".")
    if dev:  # on Linux, pynput needs a C compiler
        done = subprocess.run([TOOLS / "python", *pip, ".[press]"], cwd=ROOT, capture_output=True)
        if done.returncode:
            print("The press extra did not install, so its tests are skipped", file=sys.stderr)
    (full if dev else plain).touch()


def lint_javascript() -> None:
    node, eslint = shutil.which("node"), ROOT / "node_modules/eslint/bin/eslint.js"
    if node and eslint.exists():
        run(str(Path(node).absolute()), str(eslint), "--max-warnings=0")
    elif os.environ.get("CI") == "true":
        sys.exit("ESLint is not installed")
    else:
        print("JavaScript was not checked: that needs Node, and 'npm install' here")


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 (this script runs before any install checks it)
        sys.exit("online-bci needs Python 3.11 or later")
    task, *arguments = sys.argv[1:] or [""]
    if task not in ("demo", "test", "quick", "lint", "setup"):
        print(__doc__)
        sys.exit(0 if task in ("-h", "--help") else 2)
    install(dev=task != "demo")
    if task == "demo":
        run("online-bci", "demo", *arguments)
    elif task == "test":
        # Live tests mostly wait, so a third worker pays even on two cores.
        run("pytest", "--numprocesses=3", "--dist=loadfile", "--no-loadscope-reorder", *arguments)
    elif task == "quick":
        os.environ.pop("ONLINE_BCI_DATA", None)
        run("pytest", "--numprocesses=2", "--dist=loadfile", *QUICK, *arguments)
    elif task == "lint":
        run("ruff", "check", ".")
        run("ruff", "format", "--check", ".")
        run("mypy")
        run("lint-imports")
        lint_javascript()


if __name__ == "__main__":
    main()
