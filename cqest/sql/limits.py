"""Refuses oversize queries before any real work is done on them."""

from __future__ import annotations

from functools import lru_cache

from cqest.model.errors import LimitError
from cqest.sql.clauses import table_positions
from cqest.sql.text import Text

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 250
MAX_TABLES = 1_000


@lru_cache(maxsize=2)
def check_limits(sql: str) -> Text:
    """The tokens of `sql`, if it is within the limits on length, nesting and table count."""
    if len(sql) > MAX_CHARACTERS:
        raise LimitError(
            f"the query has {len(sql):,} characters, and the limit is {MAX_CHARACTERS:,}; "
            "put long lists of values in a table"
        )
    text = Text(sql)
    if text.depth > MAX_NESTING:
        raise LimitError(
            f"the query nests brackets {text.depth:,} deep, and the limit is {MAX_NESTING}; "
            "store inner parts in tables"
        )
    if len(text.tokens) > MAX_TABLES:
        check_table_count(len(table_positions(text.span)))
    return text


def check_table_count(count: int) -> None:
    if count > MAX_TABLES:
        raise LimitError(
            f"the query reads more than {MAX_TABLES:,} tables, counting each use of a view, CTE or subquery; "
            "store parts of it in tables"
        )
