"""Writes a table of results to standard output or to a file."""

from __future__ import annotations

import csv
import io
import shutil
import sys
import tempfile
import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cqest
from cqest.cli.console import tell
from cqest.cli.spreadsheet import escape_formula, is_formula, is_formula_sql
from cqest.integrations.quoting import identifier, literal

if TYPE_CHECKING:
    import duckdb
    import pyarrow as pa

_FORMATS = {
    ".csv": "FORMAT csv, HEADER false",
    ".tsv": "FORMAT csv, HEADER false, DELIMITER '\t'",
    ".parquet": "FORMAT parquet",
    ".json": "FORMAT json, ARRAY true",
    ".jsonl": "FORMAT json",
}
_DELIMITERS = {".csv": ",", ".tsv": "\t"}

Out = Annotated[
    Path | None,
    typer.Option(
        "--out", "-o", help="Write a .csv, .tsv, .parquet, .json or .jsonl file instead of printing."
    ),
]
EscapeFormulas = Annotated[
    bool,
    typer.Option("--escape-formulas", help="In CSV, put ' before text that a spreadsheet would run."),
]


def write(
    conn: duckdb.DuckDBPyConnection, answers: pa.Table, out: Path | None, suffix: str, escape_formulas: bool
) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        names = answers.column_names
        conn.register("cqest_rows", answers.rename_columns([f"c{at}" for at in range(len(names))]))
        if suffix in _DELIMITERS:
            header = _header(names, _DELIMITERS[suffix], escape_formulas)
            columns = _text_columns(conn, answers, escape_formulas)
        else:
            header, columns = b"", [f"c{at} AS {identifier(name)}" for at, name in enumerate(names)]
        body = Path(scratch, "rows")
        rows = f"SELECT {', '.join(columns)} FROM cqest_rows"
        conn.execute(f"COPY ({rows}) TO {literal(str(body))} ({_FORMATS[suffix]})")
        with body.open("rb") as source, out.open("wb") if out else nullcontext(sys.stdout.buffer) as target:
            target.write(header)
            shutil.copyfileobj(source, target)
    if out:
        tell(f"wrote {answers.num_rows:,} rows to {out}")


def suffix_of(out: Path | None, as_json: bool) -> str:
    if out is None:
        return ".json" if as_json else ".csv"
    suffix = out.suffix.lower()
    if suffix not in _FORMATS:
        raise ValueError(f"--out must end in one of {', '.join(_FORMATS)}, not {out.name!r}")
    if as_json and not suffix.startswith(".json"):
        raise ValueError(f"--json does not go with --out {out.name}")
    return suffix


def _header(names: list[str], delimiter: str, escape: bool) -> bytes:
    # Written here because DuckDB would rename a repeated name.
    line = io.StringIO()
    csv.writer(line, delimiter=delimiter).writerow(map(escape_formula, names) if escape else names)
    return line.getvalue().removesuffix("\r\n").encode() + b"\n"


def _text_columns(conn: duckdb.DuckDBPyConnection, answers: pa.Table, escape: bool) -> list[str]:
    """The select list of a CSV file. Formulas are escaped, or else left as they are with a warning."""
    columns, risky = [], []
    for at, kind in enumerate(conn.sql("FROM cqest_rows").types):
        name, column, text = answers.column_names[at], f"c{at}", f"c{at}::VARCHAR"
        holds_formula = (
            kind.id in ("varchar", "enum", "blob", "union", "variant")
            and conn.execute(f"SELECT 1 FROM cqest_rows WHERE {is_formula_sql(text)} LIMIT 1").fetchall()
        )
        if holds_formula or is_formula(name):
            risky.append(name)
        escaped = f"CASE WHEN {is_formula_sql(text)} THEN '''' || {text} ELSE {text} END"
        columns.append(escaped if holds_formula and escape else column)
    if risky and not escape:
        warnings.warn(
            f"a spreadsheet would run some text in {', '.join(map(identifier, risky))} as a formula; "
            "it is written unchanged, unless you pass --escape-formulas",
            cqest.CqestWarning,
            stacklevel=1,
        )
    return columns
