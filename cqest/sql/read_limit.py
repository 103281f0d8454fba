"""Reads LIMIT, OFFSET and FETCH as numbers."""

from __future__ import annotations

from cqest.sql.blocks import Unflattenable
from cqest.sql.catalog import Lookups
from cqest.sql.text import Span


def read_limit(modifiers: dict[str, Span], lookups: Lookups) -> tuple[int | None, int]:
    """The limit and the offset, if they are arithmetic over numbers and parameters."""
    limit, offset = None, None
    if "limit" in modifiers and modifiers["limit"][0].key not in ("all", "null"):
        limit = _number(modifiers["limit"], lookups)
    elif "limit" in modifiers and len(modifiers["limit"]) > 1:
        raise Unflattenable("a computed LIMIT or OFFSET")
    if fetch := modifiers.get("fetch"):
        if fetch.last.key != "only":
            raise Unflattenable("FETCH WITH TIES")
        limit = _number(count, lookups) if (count := fetch.cut(1, len(fetch) - 2)) else 1
    if skipped := modifiers.get("offset"):
        offset = _number(skipped.cut(0, len(skipped) - (skipped.last.key in ("row", "rows"))), lookups)
    return limit, offset or 0


def _number(span: Span, lookups: Lookups) -> int | None:
    if span.sql.isdecimal():
        return int(span.sql)
    if span.names or any(token.key in ("%", ",") for token in span):
        raise Unflattenable("a computed LIMIT or OFFSET")
    number = lookups.integer(span.sql)
    if number is not None and number < 0:
        raise Unflattenable("a negative LIMIT or OFFSET")
    return number
