"""Data sets that a generator of the TPC's tables writes as Parquet."""

from __future__ import annotations

import shutil
import subprocess
import sys
import sysconfig
from collections.abc import Mapping
from pathlib import Path

import duckdb

from datasets.layout import argument_parser, build, import_parquet


def build_generated(
    name: str,
    description: str | None,
    command: list[str],
    workloads: Mapping[str, Mapping[str, str]],
    arguments: list[str] | None,
) -> None:
    parser = argument_parser(name, description)
    parser.add_argument("--scale", type=float, default=0.1, help="1 is about 1 GB of text (default: 0.1)")
    parser.add_argument("--parquet", action="store_true", help="keep the tables in DATA/NAME/parquet too")
    options = parser.parse_args(arguments)
    if not 0.001 <= options.scale <= 100_000:
        parser.error(f"--scale must be between 0.001 and 100000, not {options.scale}")
    program, *subcommand = command

    def fill(conn: duckdb.DuckDBPyConnection, scratch: Path) -> None:
        # This environment's own scripts come first: it need not be activated.
        generator = shutil.which(program, path=sysconfig.get_path("scripts")) or shutil.which(program)
        if generator is None:
            sys.exit(f"{program} is missing; run: pip install {program}")
        settings = [f"--scale-factor={options.scale}", f"--output-dir={scratch}", "--quiet"]
        if subprocess.run([generator, *subcommand, *settings]).returncode:
            sys.exit(f"{program} failed")
        files = sorted(scratch.glob("*.parquet"))
        for file in files:
            import_parquet(conn, file)
        for file in files if options.parquet else ():
            (scratch.parent / "parquet").mkdir(exist_ok=True)
            file.replace(scratch.parent / "parquet" / file.name)

    build(options, fill, workloads)
