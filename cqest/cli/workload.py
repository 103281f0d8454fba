"""`cqest workload`."""

from __future__ import annotations

import csv
import os
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cqest
from cqest.cli import arguments as given
from cqest.cli.connection import connect
from cqest.cli.console import print_json, print_table, tell
from cqest.cli.spreadsheet import escape_formula
from cqest.cli.workload_files import read_workload
from cqest.display.text import format_seconds
from cqest.model.options import Options
from cqest.runtime.progress import progress_bar

if TYPE_CHECKING:
    from cqest.cli.workload_results import Result


def workload(
    queries: Annotated[
        Path,
        typer.Argument(
            metavar="QUERIES", help="A folder of .sql files, a .sql file, or JSON Lines with sql and truth."
        ),
    ],
    out: Annotated[
        Path | None, typer.Option("--out", "-o", help="Write a CSV row for each query here.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the q-errors in a .png, .svg or .pdf file.")] = None,
    only: Annotated[
        str, typer.Option(metavar="PATTERN", help="Run the queries with such names, as in 'sub_*'.")
    ] = "*",
    indexed: Annotated[
        bool, typer.Option("--index", help="Copy the tables into an index first, and estimate on that.")
    ] = False,
    as_json: given.Json = False,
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
    """Estimate many queries, and compare with their true counts and with DuckDB's planner.

    Example: cqest workload --db stats.duckdb queries.jsonl --out results.csv --plot q-error.png
    """
    from cqest.cli import workload_plot
    from cqest.cli.workload_results import Result, measure, summarise

    options = asdict(Options(epsilon, delta, seed, method, bounds, timeout, progress=False))
    inputs = [queries, database, *given.table_paths(tables).values()]
    given.check_output(out, inputs)
    given.check_output(plot, [*inputs, out])
    items = read_workload(queries, encoding, only)
    if plot:
        workload_plot.check(plot, items)

    results: list[Result] = []
    with ExitStack() as stack:
        conn = stack.enter_context(connect(database, tables, [item.sql for item in items], encoding, decimal))
        index = stack.enter_context(cqest.Index(conn)) if indexed else None
        # Each line reaches the file at once, so the rows that are done survive whatever ends the run.
        file = stack.enter_context(open(out or os.devnull, "w", 1, "utf-8", "backslashreplace", newline=""))
        rows = csv.writer(file)
        rows.writerow(field.name for field in fields(Result))
        report = stack.enter_context(progress_bar(None))
        try:
            for number, item in enumerate(items, 1):
                report(f"query {number:,} of {len(items):,}: {item.name!r}")
                results.append(result := measure(item, conn, options, index))
                rows.writerow(map(_cell, asdict(result).values()))
                if result.error:
                    tell(f"{item.name}: {result.error.splitlines()[0]}")
        except KeyboardInterrupt:
            tell(
                f"interrupted after {len(results):,} of {len(items):,} queries"
                + f", which are in {out}" * bool(out)
            )
            raise

    summary = summarise(results)
    if as_json:
        print_json({**summary, "results": [asdict(result) for result in results]})
    else:
        _print_summary(summary)
        if not out and not summary["q_error"]:
            print_table(["query", "estimate"], [(one.name, one.estimate) for one in results if not one.error])
    if plot and summary["q_error"]:
        workload_plot.draw(plot, results)
    if summary["failed"]:
        raise typer.Exit(1)


def _cell(value: object) -> object:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.6g}"
    return escape_formula(value) if isinstance(value, str) else value


def _print_summary(summary: dict[str, Any]) -> None:
    print(
        f"{summary['queries']:,} queries: {summary['exact']:,} exact, {summary['failed']:,} failed, "
        f"{summary['not_converged']:,} not converged"
    )
    if times := summary["seconds"]:
        print("time: " + ", ".join(f"{name} {format_seconds(seconds)}" for name, seconds in times.items()))
    if errors := summary["q_error"]:
        print(f"the interval holds the truth for {summary['covered']:,} of {errors['cqest']['n']:,}\n")
        rows = [(name, *map(_figure, figures.values())) for name, figures in errors.items()]
        print_table(["q-error", *errors["cqest"]], rows)


def _figure(value: float) -> str:
    if isinstance(value, int):
        return f"{value:,}"
    return f"{value:.3f}" if value < 10 else f"{value:,.1f}" if value < 1e9 else f"{value:.2e}"
