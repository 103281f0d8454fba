"""Replaces the column names in a span, and knows the places where a word cannot be one."""

from __future__ import annotations

from collections.abc import Container, Iterator

from cqest.sql.blocks import Column, Expr, Subquery
from cqest.sql.catalog import Lookups
from cqest.sql.scope import Scope
from cqest.sql.text import Span, word_set

# The tokens from one position up to another, and what stands in their place.
Edit = tuple[int, int, tuple[str | Column | Subquery | Expr, ...]]

OPERATORS = word_set(
    "and or not is null true false in like ilike between case when then else end distinct from exists"
)


def edited(span: Span, edits: list[Edit]) -> Expr:
    sql, done = span.text.sql, span[0].start
    pieces: list[str | Column | Subquery | Expr] = []
    for low, high, replacement in edits:
        # In `NOT"x"AND` the quotes were all that parted the words.
        touches_before = span[low - 1].name and span[low - 1].end == span[low].start
        touches_after = span[high].name and span[high].start == span[high - 1].end
        pieces += [
            sql[done : span[low].start] + " " * bool(touches_before),
            *replacement,
            " " * bool(touches_after),
        ]
        done = span[high - 1].end
    pieces.append(sql[done : span.last.end])
    return Expr.of(*(piece for piece in pieces if piece != ""))


def known_names(span: Span, scope: Scope, names: Container[str], positions: Container[int]) -> Iterator[Edit]:
    """A guess for `stands_alone` to confirm: each name in `scope`, but for these names and positions."""
    for position, token in enumerate(span):
        if not token.name or token.key in OPERATORS or span[position - 1].key == "." or position in positions:
            continue
        chain = span.chain(position)
        if span[span.chain_end(position)].key == "(":
            chain.pop()
        if not chain or chain[0] in names or not scope.knows(chain[0]):
            continue
        if (
            not cannot_be_column(span, position)
            and not is_label(span, position)
            and (found := scope.resolve(chain))
        ):
            yield position, position + 2 * found[1] - 1, (found[0],)


def stands_alone(condition: Expr, lookups: Lookups) -> bool:
    """Whether a condition binds with nothing in scope but its `columns`, so that no name was missed.

    They are spelled with a dot, which is a syntax error wherever the name was not a column after all.
    """
    names = {column: f"cq_in{index}" for index, column in enumerate(condition.columns)}
    row = "".join(f", CAST(NULL AS {column.type}) AS {name}" for column, name in names.items())
    test = condition.render(lambda column: f"cq_outer.{names[column]}")
    return lookups.columns(f"SELECT 1 FROM (SELECT 1 AS cq_one{row}) AS cq_outer WHERE {test}") is not None


def cannot_be_column(span: Span, position: int) -> bool:
    before = span[position - 1]
    return (
        before.key in ("::", "as", "collate", ")", "]")
        or before.kind in ("string", "number", "parameter")
        or span[position + 1].kind == "string"
    )


def is_label(span: Span, position: int) -> bool:
    """The name of an argument, of a struct's field or of a part of a date."""
    before, after = span[position - 1].key, span[position + 1].key
    return (
        after in (":=", "=>")
        or (after == ":" and before in ("{", ","))
        or (after == "from" and span[position - 2].key == "extract")
    )
