"""The result of `estimate_subplans` in the forms that query optimizers read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from cqest.integrations.quoting import identifier

if TYPE_CHECKING:
    from cqest.model.estimate import Estimate

    Subplans = Mapping[frozenset[str], Estimate]

__all__ = ["pg_hints", "stats_ceb_lines"]

# PostgreSQL clamps a row estimate here, and cannot read a number beyond a double.
_MOST_ROWS = 10**100


def pg_hints(subplans: Subplans) -> str:
    """A pg_hint_plan comment with a `Rows` hint for each join, to put in front of the query.

    Single tables are left out, as `Rows` takes two or more.
    """
    hints = [
        f"  Rows({' '.join(map(_hint_name, aliases))} #{_rows(subplans, aliases)})\n"
        for aliases in planner_order(subplans)
        if len(aliases) > 1
    ]
    return f"/*+\n{''.join(hints)}*/"


def stats_ceb_lines(subplans: Subplans, *, single_tables: bool = False) -> str:
    """One number a line, for the joins or else for the single tables, in `planner_order`."""
    chosen = (aliases for aliases in planner_order(subplans) if (len(aliases) == 1) == single_tables)
    return "".join(f"{_rows(subplans, aliases)}\n" for aliases in chosen)


def planner_order(subplans: Subplans) -> list[tuple[str, ...]]:
    """The sub-plans as PostgreSQL's join search first meets them, each with its aliases in FROM order.

    Level by level, it extends each join of the last level with each table in turn.
    """
    tables = list(dict.fromkeys(alias for key in sorted(subplans, key=len) for alias in sorted(key)))
    met = [frozenset([alias]) for alias in tables]
    seen = set(met)
    for smaller in met:
        for alias in tables:
            if (larger := smaller | {alias}) in subplans and larger not in seen:
                seen.add(larger)
                met.append(larger)
    keys = [key for key in met if key in subplans] + [key for key in subplans if key not in seen]
    return [tuple(alias for alias in tables if alias in key) for key in sorted(keys, key=len)]


def _rows(subplans: Subplans, aliases: tuple[str, ...]) -> int:
    return min(subplans[frozenset(aliases)].value, _MOST_ROWS)


def _hint_name(alias: str) -> str:
    if "*/" in alias or "/*" in alias:
        raise ValueError(f"the alias {alias!r} cannot stand in a hint, which is a comment; rename it")
    is_plain = alias.isascii() and alias.isidentifier() and alias == alias.lower()
    return alias if is_plain else identifier(alias)
