"""Finds the outer columns that a subquery reads, so that DuckDB can run it inside an atom."""

from __future__ import annotations

from cqest.sql.blocks import Expr, Subquery, Unflattenable
from cqest.sql.clauses import table_positions
from cqest.sql.context import Environment
from cqest.sql.edits import edited, known_names, stands_alone
from cqest.sql.scope import Scope
from cqest.sql.text import Span, fold, word_set

_HEAVY = {"join": "a join", "over": "a window function", "recursive": "recursion"}
_AFTER_TABLE = word_set(
    "where group having window qualify order limit offset fetch union except intersect select on using "
    "join natural asof positional inner left right full cross semi anti tablesample"
)


def resolve_subquery(query: Span, scope: Scope, environment: Environment) -> Expr:
    """The query with its CTEs, and with the columns that it takes from `scope` picked out.

    A name is taken to be outer if nothing inside declares it. The binder then confirms that no outer
    name is left, and that none of them feeds an aggregate of the outer query.
    """
    lookups = environment.context.lookups
    before, after = environment.wrapping(query)
    marker = Subquery(_fallback(query, environment))
    if lookups.columns(before + query.sql + after) is not None:
        return Expr((before + query.sql + after, marker))
    edits = list(known_names(query, scope, *_declared_names(query, environment)))
    expr = Expr((before, *edited(query, edits).parts, after, marker))
    if not stands_alone(Expr.of("EXISTS ", expr), lookups):
        raise Unflattenable("a correlated subquery")
    return expr


def _fallback(query: Span, environment: Environment) -> str | None:
    """Why running the subquery is more than one pass over one table, if it is."""
    heavy = [reason for word, reason in _HEAVY.items() if word in query.names]
    if len(table_positions(query)) > 1:
        heavy.append("several tables")
    if any(environment.cte(name) for name in query.names):
        heavy.append("a CTE")
    return f"a subquery with {heavy[0]}" if heavy else None


def _declared_names(query: Span, environment: Environment) -> tuple[set[str], set[int]]:
    """The aliases and columns of all the FROM items in a query, and the positions that name tables."""
    if "with" in query.names:
        raise Unflattenable("a correlated subquery with its own WITH clause")
    names = {"rowid"}
    positions = table_positions(query)
    for start in positions:
        end = query.chain_end(start) if query[start].name else start + (query[start].key != "(")
        end = query.closing(end) + 1 if query[end].key == "(" else end
        head_end, alias = end, end + (query[end].key == "as")
        if query[alias].name and query[alias].key not in _AFTER_TABLE:
            names.add(query[alias].name)
            end = query.closing(alias + 1) + 1 if query[alias + 1].key == "(" else alias + 1
        elif query[start].name:
            names.add(query.chain(start)[-1])
        item = query.cut(start, end)
        columns = environment.context.lookups.columns(environment.closed(item, f"SELECT * FROM {item.sql}"))
        if columns is not None:
            names |= {fold(column.name) for column in columns}
        elif query[start].key == "unnest":
            names |= {"unnest"} | query.cut(head_end, end).names
        else:
            raise Unflattenable("a correlated subquery in FROM")
    return names, set(positions)
