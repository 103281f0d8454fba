"""Leaves to DuckDB the counts that involve one table only."""

from __future__ import annotations

from cqest.backends.duckdb import carriers
from cqest.backends.duckdb.guest import Guest
from cqest.model.query import Query


def count_directly(guest: Guest, query: Query) -> int | None:
    """The number of answers, before LIMIT and OFFSET, if one statement is the best way to it."""
    branch, *others = query.branches
    if others or len(branch.atoms) != 1 or branch.absent or branch.comparisons or branch.predicates:
        return None
    (atom,) = branch.atoms
    if not all(binding.nullable for binding in atom.bindings):
        return None
    rows = f"FROM {atom.source}" + (f"\nWHERE {atom.filter}" if atom.filter else "")
    if not atom.counted:
        # cqest tells integers apart several times faster than DuckDB does, and its scan can be stopped.
        integers = all(query.variables[variable].type in carriers.INTEGER_LIKE for variable in branch.head)
        if integers or guest.stops_between_batches:
            return None
        columns = [binding.sql for binding in atom.bindings if binding.variable in branch.head]
        rows = f"FROM (SELECT DISTINCT {', '.join(columns)} {rows}\n)"
    guest.control.report(f"reading {atom.name}")
    ((count,),) = guest.rows(f"SELECT count(*) {rows}", query.parameters, f"the scan of {atom.name}")
    guest.control.check()
    return count
