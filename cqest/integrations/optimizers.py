"""The result of `estimate_subplans` in the forms that query optimizers read, and the best join order."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from cqest.integrations.quoting import identifier
from cqest.model.errors import warn

if TYPE_CHECKING:
    from cqest.api.queries import Parameters, Sql
    from cqest.backends.duckdb.session import Connection
    from cqest.model.estimate import Estimate
    from cqest.sql.explicit_joins import JoinTree

    Subplans = Mapping[frozenset[str], Estimate]

__all__ = ["JoinOrder", "best_join_order", "pg_hints", "stats_ceb_lines"]

# PostgreSQL clamps a row estimate here, and cannot read a number beyond a double.
_MOST_ROWS = 10**100


@dataclass(frozen=True)
class JoinOrder:
    """An order of a query's joins.

    Attributes:
        tree: Nested pairs of lower-cased aliases, each with its larger side first; or the one alias.
        cost: The sum of the sizes of its joins, the last one included.
        sql: The query with explicit joins in this order. It has the same rows, columns and parameters.

    Examples:
        >>> from cqest.integrations.optimizers import best_join_order
        >>> order = best_join_order("FROM range(3) a(x) JOIN range(4) b(x) USING (x)")
        >>> order.tree, order.cost
        (('b', 'a'), 3)
    """

    tree: JoinTree
    cost: int
    sql: str
    _nested: tuple[str, ...] = field(default=(), repr=False)

    @property
    def hint(self) -> str:
        """A pg_hint_plan comment with the `Leading` hint, or "" for one table. It warns as `pg_hints`."""
        if isinstance(self.tree, str):
            return ""
        _warn_if_ignored(self._nested)
        return f"/*+ Leading({_leading(self.tree)}) */"


def best_join_order(
    sql: Sql, conn: Connection = None, *, params: Parameters = None, **options: Any
) -> JoinOrder:
    """The bushy order of a query's inner join that has the least sum of intermediate sizes.

    A cross product is taken last, unless only a condition on three or more tables connects them.

    Args:
        sql: A query that `estimate_subplans` takes.
        conn: A DuckDB connection, an `Index`, or None for DuckDB's default connection.
        params: The values of its parameters.
        **options: Those of `estimate_subplans`. With `epsilon=0`, every size is exact.

    Returns:
        The order, with its cost, as SQL and as a hint.

    Raises:
        UnsupportedError: The join is not an inner one, or its names would change their meaning.
        ValueError: `max_size` is less than the number of tables.

    Examples:
        >>> import duckdb
        >>> from cqest.integrations.optimizers import best_join_order
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT i, i % 2 AS k FROM range(10) r(i)")
        >>> order = best_join_order("FROM t a, t b, t c WHERE a.k = b.k AND b.i = c.i AND c.i < 1", conn)
        >>> order.tree, order.cost, order.hint
        (('a', ('b', 'c')), 6, '/*+ Leading((a (b c))) */')
    """
    from cqest.api.subplans import estimate_subplans
    from cqest.backends.duckdb.session import Connection, open_session
    from cqest.planning.join_order import cheapest_order
    from cqest.runtime.control import Control

    if not isinstance(conn, Connection):
        raise TypeError(f"conn must be a DuckDB connection or None, or an Index, not {type(conn).__name__}")
    subplans = estimate_subplans(sql, conn, params=params, **options)
    names = [alias for key in subplans if len(key) == 1 for alias in key]
    if (options.get("max_size") or len(names)) < len(names):
        raise ValueError(f"max_size must be None, or at least the query's {len(names)} tables")
    tree, cost = cheapest_order(names, {key: estimate.value for key, estimate in subplans.items()})
    with open_session(conn, Control()) as session:
        written = session.with_explicit_joins(sql, params, names, tree)
    return JoinOrder(tree, cost, written, getattr(subplans, "nested", ()))


def pg_hints(subplans: Subplans) -> str:
    """Write the sizes of sub-plans for PostgreSQL's pg_hint_plan.

    Aliases are in lower case, as PostgreSQL folds them, so avoid quoted ones with capitals. A `CqestWarning`
    names the views, CTEs and subqueries among the tables, since PostgreSQL ignores hints on those.

    Args:
        subplans: What `estimate_subplans` returned.

    Returns:
        A comment to put in front of the query, with a `Rows` hint for each join. A count is capped at 10¹⁰⁰.

    Raises:
        ValueError: An alias holds `/*` or `*/`.

    Examples:
        >>> import cqest
        >>> subplans = cqest.estimate_subplans("FROM range(4) a(x) JOIN range(3) b(x) USING (x)")
        >>> print(cqest.integrations.optimizers.pg_hints(subplans))
        /*+
          Rows(a b #3)
        */
    """
    _warn_if_ignored(getattr(subplans, "nested", ()))
    hints = [
        f"  Rows({' '.join(map(_hint_name, aliases))} #{_rows(subplans, aliases)})\n"
        for aliases in planner_order(subplans)
        if len(aliases) > 1
    ]
    return f"/*+\n{''.join(hints)}*/"


def stats_ceb_lines(subplans: Subplans, *, single_tables: bool = False) -> str:
    """Write the sizes of sub-plans for STATS-CEB's PostgreSQL, which takes them by position.

    They come in the order of its join search: by size, extending each join with each table in FROM order.
    Concatenate the output of a workload's queries.

    Args:
        subplans: What `estimate_subplans` returned.
        single_tables: Give the tables, for `ml_cardest_fname`, and not the joins, for `ml_joinest_fname`.

    Returns:
        One number a line, capped at 10¹⁰⁰.

    Examples:
        >>> import cqest
        >>> subplans = cqest.estimate_subplans("FROM range(4) a(x) JOIN range(3) b(x) USING (x)")
        >>> cqest.integrations.optimizers.stats_ceb_lines(subplans, single_tables=True).split()
        ['4', '3']
    """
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


def _warn_if_ignored(nested: Sequence[str]) -> None:
    if nested:
        warn(
            f"PostgreSQL may ignore the hints that name {', '.join(nested)}, without a message: it plans the "
            "tables inside a view, a CTE or a subquery under their own aliases; join those tables directly"
        )


def _leading(tree: JoinTree) -> str:
    return _hint_name(tree) if isinstance(tree, str) else f"({' '.join(map(_leading, tree))})"


def _rows(subplans: Subplans, aliases: tuple[str, ...]) -> int:
    return min(subplans[frozenset(aliases)].value, _MOST_ROWS)


def _hint_name(alias: str) -> str:
    if "*/" in alias or "/*" in alias:
        raise ValueError(f"the alias {alias!r} cannot stand in a hint, which is a comment; rename it")
    is_plain = alias.isascii() and alias.isidentifier() and alias == alias.lower()
    return alias if is_plain else identifier(alias)
