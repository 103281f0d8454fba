"""Leaves to DuckDB the counts that involve one table only."""

from __future__ import annotations

from cqest.backends.duckdb import export
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.query import Query
from cqest.sql import trees

_LARGEST_LIMIT = 2**62 - 1


def count_directly(snapshot: Snapshot, query: Query) -> int | None:
    """A number that `query.after_limit` turns into the count, if one statement is the best way to it."""
    branch, *others = query.branches
    if others or len(branch.atoms) != 1 or branch.absent or branch.comparisons or branch.predicates:
        return None
    (atom,) = branch.atoms
    if not all(binding.nullable for binding in atom.bindings):
        return None
    enough = None if query.limit is None else query.limit + query.offset
    if enough is not None and enough > _LARGEST_LIMIT:
        enough = None
    if atom.counted and enough is None:
        statement = trees.select([trees.count_rows()], [atom.source], atom.filter)
    else:
        keys = [trees.number(1)]
        if not atom.counted:
            # cqest tells integers apart several times faster than DuckDB does, and its scan can be stopped.
            integers = all(query.variables[v].type.this in export.INTEGER_LIKE for v in branch.head)
            if (integers and enough is None) or snapshot.stops_between_batches:
                return None
            keys = [binding.value for binding in atom.bindings if binding.variable in branch.head] or keys
        rows = trees.select(keys, [atom.source], atom.filter, distinct=not atom.counted, limit=enough)
        statement = trees.select([trees.count_rows()], [trees.from_item(rows, "cq_rows")])
    snapshot.control.report(f"reading {atom.name}")
    ((count,),) = snapshot.rows(write(statement), query.parameters, f"the scan of {atom.name}")
    snapshot.control.check()
    return count
