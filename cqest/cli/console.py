"""Results go to standard output, and messages to standard error."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence

from cqest.display.picture import printable


def tell(message: str) -> None:
    print("\n".join(map(printable, message.splitlines())), file=sys.stderr, flush=True)


def pass_on_interrupt(error: Exception) -> None:
    """DuckDB reports Ctrl-C as an ordinary error."""
    if isinstance(error, RuntimeError) and "Query interrupted" in str(error):
        raise KeyboardInterrupt from None


def print_json(value: object) -> None:
    print(json.dumps(value))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, text_columns: int = 1) -> None:
    """Aligned columns that are never cut to fit: first the text, then the numbers."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for position, heading in enumerate(headings):
        table.add_column(Text(printable(heading)), justify="left" if position < text_columns else "right")
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    console = Console(width=100_000)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
