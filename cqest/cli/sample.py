"""`cqest sample`."""

from __future__ import annotations

from typing import Annotated

import typer

import cqest
from cqest.cli import arguments as given
from cqest.cli import rows
from cqest.cli.connection import connect


def sample(
    sql: given.Sql = None,
    file: given.File = None,
    n: Annotated[int, typer.Option("--rows", "-n", min=0, help="How many answers to draw.")] = 1000,
    replace: Annotated[bool, typer.Option(help="Whether an answer may be drawn twice.")] = True,
    out: rows.Out = None,
    as_json: given.Json = False,
    escape_formulas: rows.EscapeFormulas = False,
    database: given.Database = None,
    tables: given.Tables = None,
    encoding: given.Encoding = None,
    decimal: given.DecimalMark = None,
    seed: given.Seed = None,
    method: given.Method = "auto",
    timeout: given.Timeout = 60.0,
) -> None:
    """Draw uniformly random answers of a query, and print them as CSV.

    Example: cqest sample --db shop.duckdb --file query.sql -n 100 --seed 1 --out rows.parquet
    """
    text = given.query_text(sql, file, encoding)
    suffix = rows.suffix_of(out, as_json)
    given.check_output(out, [file, database, *given.table_paths(tables).values()])
    with connect(database, tables, [text], encoding, decimal) as conn:
        answers = cqest.sample_answers(
            text, conn, n, replace=replace, seed=seed, method=method, timeout=timeout
        )
        rows.write(conn, answers, out, suffix, escape_formulas)
