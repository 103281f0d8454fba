"""The sizes of all connected sub-joins of a query, for a join optimizer."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import partial

from cqest.api.in_engine import InEngine
from cqest.api.queries import Parameters, Sql, count_or_read
from cqest.api.sessions import Connection, open_session
from cqest.backends.session import Session
from cqest.counting import race
from cqest.execution.subjoins import SubJoins
from cqest.model.errors import LimitError
from cqest.model.estimate import Estimate
from cqest.model.options import Options, whole_number
from cqest.model.query import Query
from cqest.planning.subsets import Subset, connected_subsets, lacks_values, sub_join
from cqest.runtime.control import OutOfTime, controlled


def estimate_subplans(
    sql: Sql,
    conn: Connection = None,
    *,
    params: Parameters = None,
    max_size: int | None = None,
    epsilon: float = 0.05,
    delta: float = 0.05,
    seed: int | None = None,
    method: str = "auto",
    bounds: str = "proven",
    timeout: float | None = 60.0,
    progress: bool | None = None,
) -> dict[frozenset[str], Estimate]:
    """Count every connected sub-join of a query's inner join, from one scan of each table.

    A sub-join has every condition on its tables that the query states or that its equalities imply. So
    `a.x = b.k AND a.y = b.k` counts `a` alone with `a.x = a.y`. Likewise `IS NOT DISTINCT FROM` acts as `=`
    if another join or inequality rules out NULL for its key.

    Args:
        sql: One SELECT over inner joins, as for `estimate_cardinality`.
        conn: Where its tables are, likewise.
        params: A list for `?` and `$1`, or a dict for `$name`.
        max_size: Leaves out the sub-joins of more tables than this.
        epsilon: The error allowed, as a share of each true count.
        delta: The chance allowed of a larger error, for each estimate on its own.
        seed: Makes the estimates repeatable.
        method: `"auto"`, `"exact"`, `"walk"` or `"fpras"`.
        bounds: `"proven"` or `"empirical"`.
        timeout: Seconds for the whole call, or `None`.
        progress: Whether to show a bar. `None` shows one on a terminal or in a notebook, after two seconds.

    Returns:
        The rows of each sub-join by the set of its lower-cased aliases, smallest sets first.

    Raises:
        QueryError: The text is not one valid, read-only query, or the engine fails on it.
        UnsupportedError: It is not one inner join, or has no fixed answer.
        LimitError: It has over 20,000 sub-joins, or time or memory ran out.
        ValueError: An option is out of range. The message gives the range.

    Examples:
        >>> import cqest, duckdb
        >>> sql = "FROM range(100) a(x), range(50) b(x), range(20) c(x) WHERE a.x = b.x AND a.x = c.x"
        >>> sizes = cqest.estimate_subplans(sql, duckdb.connect())
        >>> len(sizes), sizes[frozenset({"b", "c"})].value
        (7, 20)
    """
    options = Options(epsilon, delta, seed, method, bounds, timeout, progress)
    if max_size is not None and not whole_number("max_size", max_size):
        raise ValueError("max_size must be an integer of 1 or more, or None, not 0")
    with controlled(options) as control, ExitStack() as reading:
        session = reading.enter_context(open_session(conn, control))
        query = session.translate_joins(sql, params)
        (branch,) = query.branches
        subsets = connected_subsets(branch, max_size)
        apart = set[Subset]()
        if session.indexed(query):
            count = partial(_count_apart, session, query, options)
        else:
            try:
                joins = SubJoins(branch, session.load(_keeping_nulls(query)).coded, control)
            except LimitError as error:
                if session.has_snapshot or isinstance(error, OutOfTime):
                    raise
                inside = InEngine(sql, conn, params, control, str(error))
                count = partial(_count_in_engine, inside, session, query, options)
            else:
                count = partial(_count_together, joins, options)
                if not (apart := {subset for subset in subsets if lacks_values(branch, subset)}):
                    reading.close()
        estimates, spent = Subplans(), 0.0
        estimates.nested = tuple(atom.name for atom in branch.atoms if atom.fallback)
        for subset in subsets:
            control.report(f"{len(estimates):,} of {len(subsets):,} sub-plans")
            estimate = _count_apart(session, query, options, subset) if subset in apart else count(subset)
            aliases = frozenset(branch.atoms[atom].name for atom in subset)
            estimates[aliases], spent = replace(estimate, seconds=estimate.seconds - spent), estimate.seconds
        return estimates


class Subplans(dict[frozenset[str], Estimate]):
    """`nested` has the aliases of views, CTEs and subqueries, which a hint cannot name."""

    nested: tuple[str, ...] = ()


def _count_together(joins: SubJoins, options: Options, subset: Subset) -> Estimate:
    count = joins.shared_sum(subset) if options.method in ("auto", "exact") else None
    if count is None:
        return race.count(joins.problem(subset, options.method), options, joins.control)
    return race.exact_estimate(count, "exact", options, joins.control)


def _count_apart(session: Session, query: Query, options: Options, subset: Subset) -> Estimate:
    """With its own reading of the tables. On the large tables of an index, that is the quicker way."""
    found = count_or_read(session, sub_join(query, subset), options)
    return found if isinstance(found, Estimate) else found._estimate(options, session.control)


def _count_in_engine(
    inside: InEngine, session: Session, query: Query, options: Options, subset: Subset
) -> Estimate:
    return inside.count_part(session, sub_join(query, subset), options)


def _keeping_nulls(query: Query) -> Query:
    """A NULL key drops a row only from the sub-joins that join on it."""
    (branch,) = query.branches
    atoms = [
        replace(atom, bindings=tuple(replace(binding, nullable=True) for binding in atom.bindings))
        for atom in branch.atoms
    ]
    return replace(query, branches=(replace(branch, atoms=tuple(atoms)),))
