"""The questions about a piece of SQL that take a grammar to answer, put to sqlglot."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from cqest.sql.blocks import Unflattenable
from cqest.sql.text import Span, Text, fold

if TYPE_CHECKING:
    from sqlglot import exp


_DEEPEST = 12


class Unreadable(Unflattenable):
    """sqlglot does not read the text as DuckDB does."""


class Names(NamedTuple):
    """Where in the text column names start, and the variables that lambdas and comprehensions declare."""

    column_starts: frozenset[int]
    variables: frozenset[str]


def names_in(expression: Span) -> Names:
    from sqlglot import exp

    tree = _parse("SELECT ", expression)
    shift = expression[0].start - len("SELECT ")
    starts, variables = set(), set()
    for node in tree.walk():
        if isinstance(node, exp.Column) and node.parts and "start" in node.parts[0].meta:
            starts.add(node.parts[0].meta["start"] + shift)
        elif isinstance(node, exp.Lambda):
            variables |= {fold(variable.name) for variable in node.expressions}
        elif isinstance(node, exp.Comprehension):
            declared = (node.expression, node.args.get("position"))
            variables |= {fold(variable.name) for variable in declared if variable}
    return Names(frozenset(starts), frozenset(variables))


def ends_in_alias(select_item: Span) -> bool:
    from sqlglot import exp

    item = _parse("SELECT ", select_item).expressions[0]
    return isinstance(item, exp.Alias) and fold(item.alias) == select_item.last.name


def alias_of(from_item: Span) -> str:
    """The name that a FROM item with a sample, a pivot or the like goes by."""
    item = _parse("SELECT 1 FROM ", from_item).args["from_"].this
    pivots = item.args.get("pivots")
    return fold(pivots[-1].alias if pivots else item.alias_or_name)


def _parse(prefix: str, span: Span) -> exp.Select:
    # sqlglot is slow to import, and plain joins never get here.
    import sqlglot
    from sqlglot import exp

    sql = prefix + _without_subqueries(span)
    if Text(sql).depth > _DEEPEST:  # It backtracks, and some nested calls double its time at each level.
        raise Unreadable("an expression that is nested too deeply for sqlglot")
    try:
        tree = sqlglot.parse_one(sql, read="duckdb")
    except Exception as error:  # Besides its own errors, it raises others on calls that it misreads.
        raise Unreadable("syntax that sqlglot does not read") from error
    if not isinstance(tree, exp.Select) or len(tree.expressions) != 1:
        raise Unreadable("syntax that sqlglot does not read")
    return tree


def _without_subqueries(span: Span) -> str:
    """Each subquery is read on its own, so here a short one stands in, padded to keep the positions."""
    sql, pieces, done = span.text.sql, [], span[0].start
    for position, token in enumerate(span):
        if token.start >= done and span.opens_query(position):
            end = span[span.closing(position)].start
            pieces += [sql[done : token.end], "FROM t".ljust(end - token.end)]
            done = end
    return "".join(pieces) + sql[done : span.last.end]
