"""Install cqest into .venv in this checkout, if it is not there yet, and run the demo or the tests.

python3 scripts/run.py demo
python3 scripts/run.py test [pytest arguments]
python3 scripts/run.py lint
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / ("python.exe" if os.name == "nt" else "python")


def run_module(*arguments: str) -> None:
    run(PYTHON, "-m", *arguments)


def run(*command: str | Path) -> None:
    status = subprocess.call(command, cwd=ROOT)
    if status:
        sys.exit(status)


def has_pip() -> bool:
    return (
        PYTHON.exists()
        and not subprocess.run([str(PYTHON), "-c", "import pip"], capture_output=True).returncode
    )


def install(requirement: str) -> None:
    # The path is part of the stamp, because an editable install points at the checkout.
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + os.fsencode(ROOT)).hexdigest()
    stamp = ENVIRONMENT / "installed.txt"
    wanted = f"{requirement} {digest}"
    installed = stamp.read_text().splitlines() if stamp.exists() and PYTHON.exists() else []
    if wanted in installed or f".[dev] {digest}" in installed:
        return
    print(f"Installing cqest into {ENVIRONMENT} ...", file=sys.stderr, flush=True)
    if not has_pip():
        try:
            venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
        except (OSError, subprocess.CalledProcessError) as error:
            sys.exit(f"Cannot create {ENVIRONMENT}: {error}\nOn Debian and Ubuntu, install python3-venv.")
    run_module("pip", "install", "--quiet", "--disable-pip-version-check", "--editable", requirement)
    stamp.write_text(wanted + "\n")


def main() -> None:
    if not (3, 11) <= sys.version_info < (3, 14):
        sys.exit(f"cqest needs Python 3.11, 3.12 or 3.13, and this is {sys.version.split()[0]}.")
    command, *arguments = sys.argv[1:] or [""]
    if command == "demo":
        install(".")
        run_module("cqest", "demo", *arguments)
    elif command == "test":
        install(".[dev]")
        run_module("pytest", *arguments)
    elif command == "lint":
        install(".[dev]")
        run_module("ruff", "check", ".")
        run_module("ruff", "format", "--check", ".")
        run_module("mypy")
        run(PROGRAMS / "lint-imports")
    elif command in ("-h", "--help"):
        print(__doc__)
    else:
        print(__doc__, file=sys.stderr)
        sys.exit(2)


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        sys.exit(130)
