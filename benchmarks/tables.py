"""Numbers and tables as Markdown."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from decimal import Decimal


def table(headers: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def line(cells: Iterable[object]) -> str:
        return "| " + " | ".join(str(cell).replace("|", "\\|") for cell in cells) + " |"

    return "\n".join([line(headers), "|---|" + "--:|" * (len(headers) - 1), *map(line, rows)])


def duration(seconds: float) -> str:
    return (
        f"{seconds * 1000:.3g} ms"
        if seconds < 0.9995
        else f"{seconds:.3g} s"
        if seconds < 999
        else f"{seconds:.0f} s"
    )


def factor(ratio: float) -> str:
    return f"{ratio:,.0f}×" if ratio >= 9.95 else f"{ratio:.1f}×" if ratio >= 0.995 else f"{ratio:.2g}×"


def count(value: int | None) -> str:
    return (
        "unknown"
        if value is None
        else f"{value:,}"
        if value < 10**7
        else f"{Decimal(value):.2e}".replace("+", "")
    )


def error(value: int | None, truth: int | None) -> str:
    """The signed relative error, or the factor by which `value` is off when that says more."""
    if value is None or truth is None:
        return ""
    if value == truth:
        return "0"
    if truth < 2 * value < 4 * truth:
        return f"{(value - truth) / truth:+.1%}"
    times = max(value, truth) / max(1, min(value, truth))
    return f"{factor(times) if times < 1e6 else f'{times:.0e}×'} {'high' if value > truth else 'low'}"
