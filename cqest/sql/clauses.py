"""Cuts a query into its WITH list, its set operations, its clauses and its joins."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from cqest.sql.blocks import Unflattenable
from cqest.sql.text import Span

SET_OPERATORS = ("union", "except", "intersect")
MODIFIERS = ("order", "limit", "offset", "fetch")
_ONE_WORD = frozenset({"select", "from", "where", "having", "window", "qualify", "limit", "offset", "fetch"})
_CLAUSE_WORDS = _ONE_WORD | {"group", "order", "using", "for", "into", *SET_OPERATORS}
_JOIN_WORDS = frozenset(
    {"natural", "asof", "positional", "inner", "left", "right", "full", "outer", "cross", "semi", "anti"}
)


class Definition(NamedTuple):
    """One CTE. `whole` runs from its name to the end of its `body`."""

    name: str
    whole: Span
    body: Span


class With(NamedTuple):
    recursive: bool
    definitions: list[Definition]
    body: Span


class JoinStep(NamedTuple):
    """`words` are those before JOIN, and `through` is the text from the first table to this step's end."""

    words: frozenset[str]
    item: Span
    on: Span | None
    using: list[str] | None
    through: Span


def split_with(query: Span) -> With:
    if query[0].key != "with":
        return With(False, [], query)
    recursive = query[1].key == "recursive" and query[2].key != "as"
    start, seen_as, definitions = 1 + recursive, False, []
    for position, token in query.outer():
        seen_as = seen_as or token.key == "as"
        if token.key == "(" and seen_as:
            end = query.closing(position) + 1
            definitions.append(Definition(query[start].name, query.cut(start, end), query.inside(position)))
            if query[end].key != ",":
                if _starts_with_with(query.cut(end)):
                    raise Unflattenable("a WITH clause directly under another, which DuckDB ignores")
                return With(recursive, definitions, query.cut(end))
            start, seen_as = end + 1, False
    raise Unflattenable("an unfamiliar WITH clause")


def _starts_with_with(query: Span) -> bool:
    while query[0].key == "(" and not query.find(SET_OPERATORS):
        query = query.inside(0)
    return query[0].key == "with"


def clause_starts(query: Span) -> Iterator[tuple[str, int, int]]:
    """Each clause's name, its position, and the number of its keywords."""
    for position in query.find(_CLAUSE_WORDS):
        key = query[position].key
        if key in _ONE_WORD:
            if key != "from" or query[position - 1].key != "distinct":
                yield key, position, 1
        elif key in ("group", "order") and query[position + 1].key == "by":
            yield key, position, 2
        elif key == "using" and query[position + 1].key == "sample":
            yield "sample", position, 2
        elif key in SET_OPERATORS or key in ("for", "into"):
            yield key, position, 1


def split_clauses(select: Span) -> dict[str, Span]:
    """The text of each clause of one SELECT, without its keywords."""
    starts = list(clause_starts(select))
    if not starts or starts[0][1] != 0 or starts[0][0] not in ("select", "from"):
        raise Unflattenable(select[0].key.upper() if select[0].name else "unfamiliar syntax")
    ends = [position for _, position, _ in starts[1:]] + [len(select)]
    clauses = {
        name: select.cut(position + words, end)
        for (name, position, words), end in zip(starts, ends, strict=True)
    }
    if len(clauses) != len(starts):
        raise Unflattenable("unfamiliar syntax")
    return clauses


def split_modifiers(query: Span) -> tuple[Span, dict[str, Span]]:
    """The query without its last ORDER BY, LIMIT, OFFSET and FETCH clauses, and those clauses."""
    modifiers: dict[str, Span] = {}
    end = len(query)
    for name, position, words in reversed(list(clause_starts(query))):
        if name not in MODIFIERS or name in modifiers:
            break
        modifiers[name] = query.cut(position + words, end)
        end = position
    return query.cut(0, end), modifiers


def split_joins(tree: Span) -> list[JoinStep]:
    """One comma-free part of a FROM clause. The first step is its first table, and has no words."""
    cuts = [(0, 0)]
    for position in tree.find(("join",)):
        start = position
        while tree[start - 1].key in _JOIN_WORDS:
            start -= 1
        cuts.append((start, position + 1))
    steps = []
    for (start, item_start), end in zip(cuts, [cut[0] for cut in cuts[1:]] + [len(tree)], strict=True):
        words = frozenset(token.key for token in tree.cut(start, item_start)) - {"join", "inner", "outer"}
        item, on, using = tree.cut(item_start, end), None, None
        conditions = item.find(("on", "using"))
        needs_condition = item_start > 0 and not words & {"natural", "cross", "positional"}
        if len(conditions) != needs_condition:
            raise Unflattenable("joins nested without brackets")
        if conditions:
            keyword, rest, item = (
                item[conditions[0]].key,
                item.cut(conditions[0] + 1),
                item.cut(0, conditions[0]),
            )
            if keyword == "on":
                on = rest
            elif rest.bracketed:
                using = [name[0].name for name in rest.inside(0).items()]
            else:
                raise Unflattenable("an unfamiliar USING clause")
        steps.append(JoinStep(words, item, on, using, tree.cut(0, end)))
    return steps


def table_positions(span: Span) -> list[int]:
    """Where each FROM item starts, at any depth. A bracketed join shows as its tables."""
    positions = []
    # For each open bracket: whether it holds a query, and whether the text is now in its FROM clause.
    levels = [[True, False]]
    expected = False
    for position, token in enumerate(span):
        key, level = token.key, levels[-1]
        if key in ("(", "[", "{"):
            is_query = span.opens_query(position)
            if expected and is_query:
                positions.append(position)
            expected = expected and not is_query
            levels.append([is_query, expected])
        elif key in (")", "]", "}"):
            levels = levels[:-1] or levels
        elif expected:
            if key != "lateral" and span[position + 1].key != ":" and key != ":":
                positions.append(position)
                expected = False
        elif key == "join" or (key == "," and level[1]):
            expected = True
        elif key == "from" and level[0] and span[position - 1].key != "distinct":
            expected = level[1] = True
        elif key in ("table", "pivot", "unpivot", "summarize") and span[position - 1].key in ("", "("):
            expected = span[position + 1].key not in ("(", "select", "from", "with", "include", "exclude")
        elif key in _ONE_WORD - {"from"} or key in SET_OPERATORS or key in ("group", "order"):
            level[1] = False
    return positions
