"""When DuckDB counts a query by itself."""

from __future__ import annotations

from cqest.backends import direct_count
from cqest.backends.direct_count import enough_answers
from cqest.backends.duckdb import export
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.query import Query
from cqest.sql.trees import Tree


def is_direct(snapshot: Snapshot, query: Query) -> bool:
    """Whether statements are the best way to the count."""
    for branch in query.branches:
        if not branch.is_one_atom:
            return False
        (atom,) = branch.atoms
        # cqest tells integers apart several times faster than DuckDB does, and its scan can be stopped.
        integers = all(query.variables[v].type.this in export.INTEGER_LIKE for v in branch.head)
        is_export_quick = integers and enough_answers(query) is None and atom.cap is None
        if not atom.counted and (is_export_quick or snapshot.stops_between_batches):
            return False
    return True


def count_directly(snapshot: Snapshot, query: Query) -> int:
    def run(statement: Tree, part: str) -> list[tuple[int, ...]]:
        return snapshot.rows(write(statement), query.parameters, part)

    return direct_count.count_directly(query, run, snapshot.control)
