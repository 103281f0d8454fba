"""Rewrites a query of ungrouped aggregates into the query whose rows are to be counted."""

from __future__ import annotations

from typing import NamedTuple

from cqest.model.errors import UnsupportedError
from cqest.sql.blocks import Unflattenable
from cqest.sql.clauses import split_clauses, split_modifiers, split_with
from cqest.sql.context import Context
from cqest.sql.functions import call_end
from cqest.sql.read_limit import read_limit
from cqest.sql.read_outputs import split_alias, without_quantifier
from cqest.sql.text import Span, Text


class Counted(NamedTuple):
    query: Span
    words: str


def unwrap_aggregates(query: Span, context: Context) -> Counted | None:
    """None unless the query always returns one row of aggregates.

    `SELECT count(DISTINCT x) FROM r` becomes `SELECT DISTINCT x FROM r WHERE x IS NOT NULL`.
    """
    try:
        before, clauses = _aggregating_select(query, context)
    except Unflattenable:
        return None
    items = without_quantifier(clauses["select"]).items()
    aggregates = [item for item in items if "aggregate" in context.functions.effects(item)]
    if not aggregates:
        return None
    outputs, words = "*", "the rows that feed the aggregates"
    conditions: list[str] = []
    if len(items) == 1 and (count := _count_call(items[0], query, context)):
        outputs, conditions, words = count
    elif "where" in clauses:
        # WHERE may read the alias of a constant beside the aggregates.
        constants = [
            item for item in items if item not in aggregates and item.last.name in clauses["where"].names
        ]
        outputs += "".join(f", {item.sql}" for item in constants)
    if outputs == "*" and not conditions and _ends_at_where(query, clauses):
        return Counted(query.text.with_star_for(clauses["select"]).span, words)
    if "where" in clauses:
        conditions.insert(0, f"({clauses['where'].sql})" if conditions else clauses["where"].sql)
    sql = f"SELECT {outputs} FROM {clauses['from'].sql if 'from' in clauses else '(SELECT 1)'}"
    sql += f" WHERE {' AND '.join(conditions)}" if conditions else ""
    sql += f" USING SAMPLE {clauses['sample'].sql}" if "sample" in clauses else ""
    return Counted(Text(f"{before} {sql}").span, words)


def _ends_at_where(query: Span, clauses: dict[str, Span]) -> bool:
    """Whether the query is just SELECT, FROM and perhaps WHERE, with nothing to take out."""
    names = list(clauses)
    return (
        names in (["select", "from"], ["select", "from", "where"]) and clauses[names[-1]].high == query.high
    )


def _aggregating_select(query: Span, context: Context) -> tuple[str, dict[str, Span]]:
    """The WITH clause, and the clauses of the SELECT after it."""
    before = ""
    while True:
        body = split_with(query).body
        before += query.cut(0, body.low - query.low).sql
        query, modifiers = split_modifiers(body)
        limit, offset = read_limit(modifiers, context.lookups)
        if limit == 0 or offset:
            raise Unflattenable("LIMIT or OFFSET")
        if not query.bracketed:
            break
        query = query.inside(0)
    clauses = split_clauses(query)
    if "select" not in clauses or clauses.keys() - {"select", "from", "where", "window", "sample"}:
        raise Unflattenable("not an ungrouped aggregate")
    return before, clauses


def _count_call(item: Span, query: Span, context: Context) -> tuple[str, list[str], str] | None:
    """For a lone count: the outputs and the conditions that give what it counts, and that in words."""
    try:
        call = split_alias(item)[0].unwrapped()
    except Unflattenable:
        call = item
    call = call.cut(call.chain_end(0) - 1)
    if call[0].name not in ("count", "count_star") or call[1].key != "(" or call_end(call, 0) != len(call):
        return None
    end = call.closing(1) + 1
    conditions = []
    if call[end].key == "filter":
        test = call.inside(end + 1)
        conditions.append(f"({test.cut(test[0].key == 'where').sql})")
    argument = split_modifiers(call.inside(1))[0]
    distinct = argument[0].key == "distinct"
    argument = argument.cut(argument[0].key in ("distinct", "all")).unwrapped()
    if not distinct and (argument.sql in ("", "*") or argument.sql.isdecimal()):
        return "*", conditions, "the rows that count(*) counts"
    if "columns" in argument.names and len(context.lookups.columns(query.sql) or ()) != 1:
        return None
    if argument.last.key == "*":
        raise UnsupportedError(f"write count(*) or name a column, in place of count({argument.sql})")
    if not distinct:
        conditions.append(f"({argument.sql}) IS NOT NULL")
        return f"({argument.sql})", conditions, f"the rows in which {argument.sql} is not NULL"
    words = f"the distinct values of {argument.sql}"
    if argument.bracketed and not argument.opens_query(0):
        return f"DISTINCT {argument.inside(0).sql}", conditions, words  # A row is never NULL.
    conditions.append(f"({argument.sql}) IS NOT NULL")
    return f"DISTINCT ({argument.sql})", conditions, f"{words} that are not NULL"
