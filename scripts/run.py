"""Install cqest into .venv in this checkout, if it is not there yet, and run the demo or the tests.

python3 scripts/run.py demo
python3 scripts/run.py test [pytest arguments]
python3 scripts/run.py spark [pytest arguments]    the tests on a local Spark, which need Java
python3 scripts/run.py lint
python3 scripts/run.py docs                        builds the manual as a site, in build/site
python3 scripts/run.py lowest [pytest arguments]   the tests on the lowest versions allowed, in .venv-lowest
"""

import hashlib
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
IN_PARALLEL = ("--numprocesses=auto", "--maxprocesses=4")
PROJECT = ROOT / "pyproject.toml"


class Environment:
    def __init__(self, name: str) -> None:
        self.folder = ROOT / name
        self.programs = self.folder / ("Scripts" if os.name == "nt" else "bin")
        self.python = self.programs / ("python.exe" if os.name == "nt" else "python")

    def run(self, program: str, *arguments: str) -> None:
        status = subprocess.call([self.programs / program, *arguments], cwd=ROOT)
        if status:
            sys.exit(status)

    def run_module(self, *arguments: str) -> None:
        self.run(self.python.name, "-m", *arguments)

    def install(self, requirement: str, *pins: str) -> None:
        # The path is part of the stamp, because an editable install points at the checkout.
        digest = hashlib.sha256(PROJECT.read_bytes() + os.fsencode(ROOT)).hexdigest()
        stamp = self.folder / "installed.txt"
        wanted = f"{requirement} {digest}"
        installed = stamp.read_text().splitlines() if stamp.exists() and self.python.exists() else []
        if wanted in installed or (f".[dev] {digest}" in installed and "spark" not in requirement):
            return
        print(f"Installing cqest into {self.folder} ...", file=sys.stderr, flush=True)
        if not self._has_pip():
            try:
                venv.create(self.folder, with_pip=True, symlinks=os.name != "nt")
            except (OSError, subprocess.CalledProcessError) as error:
                sys.exit(f"Cannot create {self.folder}: {error}\nOn Debian and Ubuntu, install python3-venv.")
        self.run_module(
            "pip", "install", "--quiet", "--disable-pip-version-check", "--editable", requirement, *pins
        )
        # An editable install has no bytecode, and Python may have been told not to write any.
        self.run_module("compileall", "-q", "cqest")
        stamp.write_text("\n".join([*(line for line in installed if line.endswith(digest)), wanted, ""]))

    def _has_pip(self) -> bool:
        return (
            self.python.exists()
            and not subprocess.run([self.python, "-c", "import pip"], capture_output=True).returncode
        )


def lowest_versions() -> list[str]:
    """Each requirement of the tests that has a lower bound, pinned to it."""
    import tomllib  # An older Python must get as far as the message in `main`.

    project = tomllib.loads(PROJECT.read_text(encoding="utf-8"))["project"]
    extras = (group for name, group in project["optional-dependencies"].items() if name != "spark")
    groups = [project["dependencies"], *extras]
    return [line.partition(",")[0].replace(">=", "==") for group in groups for line in group if ">=" in line]


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit(f"cqest needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    command, *arguments = sys.argv[1:] or [""]
    environment = Environment(".venv-lowest" if command == "lowest" else ".venv")
    if command == "demo":
        environment.install(".")
        environment.run_module("cqest", "demo", *arguments)
    elif command == "test":
        environment.install(".[dev]")
        environment.run_module("pytest", *IN_PARALLEL, *arguments)
    elif command == "spark":
        if not (os.environ.get("JAVA_HOME") or shutil.which("java")):
            sys.exit("Spark needs Java 17 or 21. On Debian and Ubuntu, install default-jre-headless.")
        environment.install(".[dev,spark]")
        environment.run_module("pytest", "--spark", "tests/spark", *arguments)
    elif command == "lowest":
        if sys.version_info >= (3, 13):
            sys.exit("The lowest versions have no wheels for this Python; use 3.11 or 3.12.")
        environment.install(".[test]", *lowest_versions())
        environment.run_module("pytest", *IN_PARALLEL, *arguments)
    elif command == "lint":
        environment.install(".[dev]")
        environment.run_module("ruff", "check", ".")
        environment.run_module("ruff", "format", "--check", ".")
        environment.run_module("mypy")
        environment.run("lint-imports")
    elif command == "docs":
        environment.install(".[dev]")
        environment.run_module("mkdocs", "build", *arguments)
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
