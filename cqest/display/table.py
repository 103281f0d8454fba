"""`Aggregates` as a table, in text and in HTML."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from html import escape
from typing import Any

from cqest.display.picture import printable, width_of
from cqest.display.text import format_seconds, percent
from cqest.model.aggregates import Aggregates
from cqest.model.shown import as_html, as_text

_SHOWN_ROWS = 20
_LONGEST_CELL = 80
_DIGITS = 4


@as_text.register
def aggregates_text(found: Aggregates) -> str:
    names = [_cut(name) for name in found.value.column_names]
    lines = [names, *([f"{value} {interval}".rstrip() for value, interval in row] for row in _rows(found))]
    widths = [max(map(width_of, column)) for column in zip(*lines, strict=True)]
    padded = (
        [cell + " " * (w - width_of(cell)) for cell, w in zip(line, widths, strict=True)] for line in lines
    )
    return "\n".join([*("  ".join(line).rstrip() for line in padded), f"({summary(found)})"])


@as_html.register
def aggregates_html(found: Aggregates) -> str:
    def cell(value: str, interval: str) -> str:
        bounds = interval and f' <span style="opacity:.65">{escape(interval)}</span>'
        return f"<td>{escape(value)}{bounds}</td>"

    head = "".join(f"<th>{escape(_cut(name))}</th>" for name in found.value.column_names)
    body = "".join(f"<tr>{''.join(cell(*pair) for pair in row)}</tr>" for row in _rows(found))
    # The classes keep Jupyter's MathJax from reading text with $ in it as a formula.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><table><thead><tr>{head}</tr></thead>'
        f'<tbody>{body}</tbody></table><div style="opacity:.8">{escape(summary(found))}</div></div>'
    )


def summary(found: Aggregates, shown: float = _SHOWN_ROWS) -> str:
    """Such as `3 rows; 95% intervals, proven; within 5%; 31 ms`."""
    count = found.value.num_rows
    parts = [f"{f'{shown} of ' * (count > shown)}{count:,} row{'s' * (count != 1)}"]
    if found.exact:
        parts.append("exact")
    else:
        accuracy = f"within {percent(Decimal(repr(found.epsilon)))}"
        parts.append(f"{percent(1 - Decimal(repr(found.delta)))} intervals, proven")
        parts.append(accuracy if found.converged else f"NOT converged to {accuracy}")
    parts += [] if found.complete else ["groups may be missing"]
    return "; ".join([*parts, format_seconds(found.seconds)])


def _rows(found: Aggregates) -> list[list[tuple[str, str]]]:
    """Each shown cell's value, and its interval if it has one."""
    tables = (found.value, found.low, found.high)
    return [
        [_cell(*(table.column(at)[row] for table in tables)) for at in range(found.value.num_columns)]
        for row in range(min(_SHOWN_ROWS, found.value.num_rows))
    ]


def _cell(*scalars: Any) -> tuple[str, str]:
    try:
        value, low, high = (scalar.as_py() for scalar in scalars)
    except (OverflowError, ValueError):  # Python has no such date.
        return "out of range", ""
    if isinstance(value, float) and low < high:
        ends = f"[{_rounded(low, ROUND_FLOOR)}, {_rounded(high, ROUND_CEILING)}]"
        return _rounded(value, ROUND_HALF_EVEN), ends
    return "NULL" if value is None else _cut(str(value)), ""


def _rounded(number: float, rounding: str) -> str:
    if not math.isfinite(number):
        return str(number)
    digits = Context(prec=_DIGITS, rounding=rounding).plus(Decimal(number)).normalize()
    return f"{digits:,f}" if not number or 1e-4 <= abs(number) < 1e12 else f"{digits:e}"


def _cut(text: str) -> str:
    return printable(text if len(text) <= _LONGEST_CELL else text[: _LONGEST_CELL - 3] + "...")
