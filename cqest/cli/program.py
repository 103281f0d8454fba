"""The `cqest` program. Commands import their heavy parts when they run, so `--help` stays quick."""

from __future__ import annotations

import os
import re
import sys
import warnings
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import cqest
from cqest.cli.aggregates import aggregates
from cqest.cli.automaton import app as automaton
from cqest.cli.console import pass_on_interrupt, tell
from cqest.cli.count import count
from cqest.cli.demo import demo
from cqest.cli.explain import explain
from cqest.cli.sample import sample
from cqest.cli.subplans import subplans
from cqest.cli.workload import workload

REFUSED = 1
USAGE = 2


class _Program(TyperGroup):
    """Turns each warning and each mistake of a user into a line on standard error."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        # A query that starts with a comment is not an option.
        return super().parse_args(
            ctx, [f" {arg}" if re.match(r"--[^=\n]*\n|--\s", arg) else arg for arg in args]
        )

    def invoke(self, ctx: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("always", cqest.CqestWarning)
            warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
            try:
                super().invoke(ctx)
                sys.stdout.flush()
            except BrokenPipeError:
                # The reader has had enough. Python would complain when it flushes at exit.
                os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            except Exception as error:
                pass_on_interrupt(error)
                status = _exit_status(error)
                if status is None:
                    raise
                tell(f"error: {_describe(error)}")
                raise typer.Exit(status) from None


def _exit_status(error: Exception) -> int | None:
    duckdb = sys.modules.get("duckdb")
    if isinstance(error, cqest.CqestError | MemoryError) or (duckdb and isinstance(error, duckdb.Error)):
        return REFUSED
    return USAGE if isinstance(error, ValueError | OSError) else None


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error) or type(error).__name__


app = typer.Typer(cls=_Program, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for command in (demo, count, sample, aggregates, explain, subplans, workload):
    app.command()(command)
app.add_typer(automaton, name="automaton")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cqest {cqest.__version__}")
        raise typer.Exit


@app.callback(context_settings={"help_option_names": ["-h", "--help"]})
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Count and sample the answers of a SQL join in DuckDB without running it.

    Start with `cqest demo`. Exit status: 0, 1 for a refused query or a limit, 2 for wrong usage.
    """


def main() -> None:
    sys.set_int_max_str_digits(0)  # Counts have any number of digits.
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="cqest", windows_expand_args=False)
