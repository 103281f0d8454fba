"""The sizes of all connected sub-joins of a query, for a join optimizer."""

from __future__ import annotations

from dataclasses import replace

from cqest.api.queries import Parameters, Sql
from cqest.api.sessions import Connection, open_session
from cqest.counting import race
from cqest.execution.subjoins import SubJoins
from cqest.model.estimate import Estimate
from cqest.model.options import Options, whole_number
from cqest.model.query import Query
from cqest.planning.subsets import connected_subsets
from cqest.runtime.control import controlled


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
    """The rows of each connected set of the query's tables, by their lower-cased aliases, smallest first.

    Sets of more than `max_size` tables are left out. `delta` holds for each estimate on its own, and
    `timeout` for the whole call.
    """
    options = Options(epsilon, delta, seed, method, bounds, timeout, progress)
    if max_size is not None and not whole_number("max_size", max_size):
        raise ValueError("max_size must be an integer of 1 or more, or None, not 0")
    with controlled(options) as control:
        with open_session(conn, control) as session:
            query = session.translate_joins(sql, params)
            (branch,) = query.branches
            subsets = connected_subsets(branch, max_size)
            joins = SubJoins(branch, session.load(_keeping_nulls(query)).coded, control)
        estimates: dict[frozenset[str], Estimate] = {}
        spent = 0.0
        for subset in subsets:
            control.report(f"{len(estimates):,} of {len(subsets):,} sub-plans")
            count = joins.shared_sum(subset) if method in ("auto", "exact") else None
            if count is None:
                estimate = race.count(joins.problem(subset, method), options, control)
            else:
                estimate = race.exact_estimate(count, "exact", options, control)
            aliases = frozenset(branch.atoms[atom].name for atom in subset)
            estimates[aliases], spent = replace(estimate, seconds=estimate.seconds - spent), estimate.seconds
        return estimates


def _keeping_nulls(query: Query) -> Query:
    """A NULL key drops a row only from the sub-joins that join on it."""
    (branch,) = query.branches
    atoms = [
        replace(atom, bindings=tuple(replace(binding, nullable=True) for binding in atom.bindings))
        for atom in branch.atoms
    ]
    return replace(query, branches=(replace(branch, atoms=tuple(atoms)),))
