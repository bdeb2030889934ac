"""Run the project on Windows' own Python and wheels, under Wine on x86-64 Linux.

python scripts/platforms/wine.py setup FOLDER [PACKAGE...]    install into FOLDER, or update it
python scripts/platforms/wine.py check FOLDER [CHECK...]      run check.py there
python scripts/platforms/wine.py python FOLDER [ARGUMENT...]  run that Python

It needs micromamba, and Debian's wine, wine64 and binutils-mingw-w64-x86-64.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
PYTHON = "3.11"  # later ones ask WMI for the system's version, which Wine 8 cannot answer
LINKER = "x86_64-w64-mingw32-ld"
PIP = (sys.executable, "-m", "pip", "--quiet")
# Rust's runtime wants this function, which Wine 8 has only under its older name.
PROCESS_PRNG = "LIBRARY bcryptprimitives\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n"


def run(*command: object, env: dict[str, str] | None = None) -> None:
    if status := subprocess.run([*map(str, command)], env=env, check=False).returncode:
        sys.exit(status)


def environment(folder: Path) -> dict[str, str]:
    foreign = ("PYTHON", "OPENBLAS_CORETYPE", "DISPLAY", "WAYLAND_DISPLAY")
    return {key: value for key, value in os.environ.items() if not key.startswith(foreign)} | {
        "LC_ALL": "C.UTF-8",  # of file names; Windows' code page is still 1252
        "WINEPREFIX": str(folder / "wine"),
        "WINEDEBUG": "-all",
        # Microsoft's C runtime, which comes with Python; and no offer to fetch Mono or Gecko.
        "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml,winemenubuilder.exe=",
        "WINEPATH": "Z:" + str(folder / "python/Library/bin").replace("/", "\\"),
    }


def python(folder: Path, *arguments: object) -> None:
    """Windows' Python takes no Linux file or terminal as a standard stream, so it gets pipes."""
    command = ["wine", folder / "python/python.exe", *map(str, arguments)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, env=environment(folder), **pipes) as process:
        assert process.stdin and process.stdout
        process.stdin.close()
        for line in process.stdout:
            print(line.decode(errors="replace").rstrip(), flush=True)
    if process.returncode:
        sys.exit(process.returncode)


def make_windows(folder: Path) -> None:
    home, env = folder / "python", environment(folder)
    place = ("--prefix", home, "--platform", "win-64", "--override-channels", "-c", "conda-forge")
    run("micromamba", "create", "--yes", "--quiet", *place, f"python={PYTHON}")
    shutil.rmtree(home / "lib", ignore_errors=True)  # laid out for Linux, and Wine takes it for Lib
    (exports := folder / "bcryptprimitives.def").write_text(PROCESS_PRNG)
    run(LINKER, "--shared", "--entry=0", "-o", home / "bcryptprimitives.dll", exports)
    run("wine", "winecfg", "-v", "win10", env=env)
    no_screen = (r"HKCU\Software\Wine\Drivers", "/v", "Graphics", "/d", "null", "/f")
    run("wine", "reg", "add", *no_screen, env=env)
    run("wineserver", "--wait", env=env)


def setup(folder: Path, packages: list[str]) -> None:
    if missing := [tool for tool in ("micromamba", "wine", LINKER) if not shutil.which(tool)]:
        sys.exit(f"{' and '.join(missing)} must be installed first\n\n{__doc__}")
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "wine").exists():
        make_windows(folder)
    windows = ("--platform", "win_amd64", "--python-version", PYTHON, "--only-binary=:all:")
    install = (*PIP, "install", *windows, "--no-compile", "--upgrade", "--no-warn-conflicts")
    install += ("--target", str(folder / "python/Lib/site-packages"))
    with tempfile.TemporaryDirectory() as built:
        run(*PIP, "wheel", "--no-deps", "--wheel-dir", built, ROOT)
        (wheel,) = Path(built).glob("*.whl")
        # This pip reads the markers as Linux's: it misses colorama, and would give pynput evdev.
        run(*install, wheel, "colorama", "pip", "psutil", "six", *packages)
        run(*install, "--no-deps", "pynput")
        # Windows' own pip makes online-bci.exe, and sees whether anything is missing.
        again = ("--quiet", "--no-index", "--no-deps", "--force-reinstall")
        python(folder, "-m", "pip", "install", *again, "--no-warn-script-location", wheel)
    python(folder, "-m", "pip", "check")


def main() -> None:
    if len(sys.argv) < 3 or sys.argv[1] not in ("setup", "check", "python"):
        sys.exit(__doc__)
    task, folder, arguments = sys.argv[1], Path(sys.argv[2]).resolve(), sys.argv[3:]
    try:
        if task == "setup":
            setup(folder, arguments)
        elif task == "check":
            python(folder, Path(__file__).with_name("check.py"), *arguments)
        else:
            python(folder, *arguments)
    finally:
        if shutil.which("wineserver"):  # ends the programs of this folder, and no others
            subprocess.run(["wineserver", "--kill"], env=environment(folder), check=False)


if __name__ == "__main__":
    main()
