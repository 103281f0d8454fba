"""`cqest subplans`."""

from typing import Annotated, Literal

import typer

import cqest
from cqest.cli import arguments as given
from cqest.cli.connection import connect
from cqest.cli.console import print_json, print_table
from cqest.display.text import format_count, format_interval
from cqest.integrations.optimizers import pg_hints, planner_order, stats_ceb_lines


def subplans(
    sql: given.Sql = None,
    file: given.File = None,
    as_json: given.Json = False,
    form: Annotated[
        Literal["table", "pg-hint-plan", "stats-ceb", "stats-ceb-single"],
        typer.Option("--format", help="Rows hints, or STATS-CEB's lines for joins or for single tables."),
    ] = "table",
    max_size: Annotated[int | None, typer.Option(min=1, help="The most tables in a sub-plan.")] = None,
    database: given.Database = None,
    tables: given.Tables = None,
    encoding: given.Encoding = None,
    decimal: given.DecimalMark = None,
    epsilon: given.Epsilon = 0.05,
    delta: given.Delta = 0.05,
    seed: given.Seed = None,
    method: given.Method = "auto",
    bounds: given.Bounds = "proven",
    timeout: given.Timeout = 60.0,
) -> None:
    """Count every connected sub-join of a query.

    Example: cqest subplans --db stats.duckdb --file query.sql --format pg-hint-plan
    """
    if as_json and form != "table":
        raise ValueError("give --json or --format, not both")
    text = given.query_text(sql, file, encoding)
    with connect(database, tables, [text], encoding, decimal) as conn:
        found = cqest.estimate_subplans(
            text,
            conn,
            max_size=max_size,
            epsilon=epsilon,
            delta=delta,
            seed=seed,
            method=method,
            bounds=bounds,
            timeout=timeout,
        )
    ordered = [(aliases, found[frozenset(aliases)]) for aliases in planner_order(found)]
    if as_json:
        print_json([{"tables": aliases, **estimate.to_dict()} for aliases, estimate in ordered])
    elif form == "pg-hint-plan":
        print(pg_hints(found))
    elif form != "table":
        print(stats_ceb_lines(found, single_tables=form == "stats-ceb-single"), end="")
    else:
        rows = [
            (
                " ".join(aliases),
                format_count(one.value, exact=one.exact),
                "exact" if one.exact else format_interval(one),
            )
            for aliases, one in ordered
        ]
        print_table(["tables", "rows", "interval"], rows)
