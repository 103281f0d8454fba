"""`cqest aggregates`."""

from __future__ import annotations

import math

import cqest
from cqest.cli import arguments as given
from cqest.cli import rows
from cqest.cli.connection import connect
from cqest.cli.console import tell
from cqest.display.table import summary
from cqest.integrations.flat import flat_table


def aggregates(
    sql: given.Sql = None,
    file: given.File = None,
    out: rows.Out = None,
    as_json: given.Json = False,
    escape_formulas: rows.EscapeFormulas = False,
    database: given.Database = None,
    tables: given.Tables = None,
    encoding: given.Encoding = None,
    decimal: given.DecimalMark = None,
    epsilon: given.Epsilon = 0.05,
    delta: given.Delta = 0.05,
    seed: given.Seed = None,
    timeout: given.Timeout = 60.0,
) -> None:
    """Compute a query's aggregates, and print them as CSV, with NAME_low and NAME_high for each.

    Example: cqest aggregates --db shop.duckdb --file query.sql --epsilon 0.01 --out groups.csv
    """
    text = given.query_text(sql, file, encoding)
    suffix = rows.suffix_of(out, as_json)
    given.check_output(out, [file, database, *given.table_paths(tables).values()])
    with connect(database, tables, [text], encoding, decimal) as conn:
        found = cqest.estimate_aggregates(
            text, conn, epsilon=epsilon, delta=delta, seed=seed, timeout=timeout
        )
        rows.write(conn, flat_table(found), out, suffix, escape_formulas)
    tell(summary(found, math.inf))
