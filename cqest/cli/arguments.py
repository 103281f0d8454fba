"""The arguments that several commands share."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal

import typer

from cqest.runtime.textfiles import decode_text, read_text

_DATA = "Data"
_ACCURACY = "Accuracy"

Sql = Annotated[str | None, typer.Argument(metavar="SQL", help="The query. Or use --file.")]
File = Annotated[
    Path | None, typer.Option("--file", "-f", help="Read the query from a file; - is standard input.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON.")]

Database = Annotated[
    Path | None, typer.Option("--db", help="A DuckDB file, opened read-only.", rich_help_panel=_DATA)
]
Tables = Annotated[
    list[str] | None,
    typer.Option(
        "--table",
        "-t",
        metavar="NAME=PATH",
        help="A CSV, TSV, JSON or Parquet file as a table. Repeat it for more tables.",
        rich_help_panel=_DATA,
    ),
]
Encoding = Annotated[
    str | None,
    typer.Option(
        help="The code page of text files that are not Unicode, such as cp1252.", rich_help_panel=_DATA
    ),
]
DecimalMark = Annotated[
    Literal["point", "comma"] | None,
    typer.Option(
        "--decimal", help="The decimal mark in CSV files, where it is unclear.", rich_help_panel=_DATA
    ),
]

Epsilon = Annotated[
    float,
    typer.Option(help="The relative error allowed; 0 asks for the exact count.", rich_help_panel=_ACCURACY),
]
Delta = Annotated[float, typer.Option(help="The chance of a larger error.", rich_help_panel=_ACCURACY)]
Seed = Annotated[int | None, typer.Option(help="Makes the result repeatable.", rich_help_panel=_ACCURACY)]
Method = Annotated[
    Literal["auto", "exact", "walk", "fpras"], typer.Option(help="Force a method.", rich_help_panel=_ACCURACY)
]
Bounds = Annotated[
    Literal["proven", "empirical"],
    typer.Option(
        help="Empirical bounds let the FPRAS stop sooner, with no proof.", rich_help_panel=_ACCURACY
    ),
]
Timeout = Annotated[
    float, typer.Option(help="Seconds for a query; inf for no limit.", rich_help_panel=_ACCURACY)
]


def query_text(sql: str | None, file: Path | None, encoding: str | None) -> str:
    if file is None:
        if sql is None:
            raise ValueError("give a query, or --file PATH")
        if sql.lower().endswith(".sql") and len(sql.split()) == 1:
            raise ValueError(f"to read the query from a file, write --file {sql}")
        return sql
    if sql is not None:
        raise ValueError("give a query or --file, not both")
    if str(file) == "-":
        return decode_text(sys.stdin.buffer.read(), "standard input", encoding=encoding)
    return read_text(file, encoding=encoding)


def table_paths(tables: list[str] | None) -> dict[str, Path]:
    """Each `NAME=PATH` by its name. A bare path is named after its file."""
    paths: dict[str, Path] = {}
    for table in tables or []:
        name, separator, path = table.partition("=")
        if not separator:
            name, path = Path(table).name.partition(".")[0], table
        if not name or not path:
            raise ValueError(f"--table takes NAME=PATH, not {table!r}")
        if name.lower() in map(str.lower, paths):
            raise ValueError(f"--table names {name!r} twice")
        paths[name] = Path(path).expanduser()
    return paths


def check_output(path: Path | None, inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, an output that cannot be written or that would destroy an input."""
    if path is None:
        return
    if path.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    for given in filter(None, inputs):
        if path.resolve() == given.resolve() or (path.exists() and given.exists() and path.samefile(given)):
            raise ValueError(f"will not write {path}: this command also uses it for something else")
