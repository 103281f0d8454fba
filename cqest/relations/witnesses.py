"""Finds rows that really join to give an answer.

Under DISTINCT with NOCASE, 'a' and 'A' are one answer, yet perhaps only the row with 'A' joins. DuckDB
could then never return 'a'. The same goes for 0.0 and -0.0, and for 1 month and 30 days.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cqest.arrays.types import Codes, Offsets
from cqest.model.coded import BranchAnswers, CodedBranch
from cqest.relations.atoms import AtomTables
from cqest.relations.checks import asking_duckdb
from cqest.relations.join import Join
from cqest.relations.rows import Rows
from cqest.relations.table import Batch, Table
from cqest.runtime.control import Control


def find_witnesses(
    branch: CodedBranch, answers: BranchAnswers, which: Offsets, control: Control
) -> dict[int, Codes]:
    """For each uncounted atom, its row in one joined row of each of the answers `which`."""
    values = {variable: answers.codes[variable][which] for variable in branch.head}
    for index, rows in answers.rows.items():
        values |= {variable: codes[rows[which]] for variable, codes in branch.atoms[index].columns.items()}
    uncounted = {index: atom for index, atom in enumerate(branch.atoms) if not atom.counted}
    rest = replace(branch, atoms=tuple(uncounted.values()), absent=(), predicates=(), absences=())
    tables = AtomTables(_sizes(branch))
    query = tables.join_query(rest, control, answers=False)
    checks = (*query.checks, *tables.absences(branch, control))
    # Predicates may fail on values that do not join, so they come last.
    predicates = [asking_duckdb(predicate) for predicate in branch.predicates if predicate.variables]
    given, tested = frozenset(values), frozenset(v for check in predicates for v in check.scope)
    join = Join(query.tables, checks, query.scope | given, given, tested, query.sizes, control)
    joined = join.witnesses(Batch(values, len(which)), predicates)
    return {index: _first_rows(table, joined) for index, table in zip(uncounted, query.tables, strict=True)}


def _sizes(branch: CodedBranch) -> list[int]:
    sizes: dict[int, int] = {}
    for atom in (*branch.atoms, *branch.absent):
        for variable, codes in atom.columns.items():
            sizes[variable] = max(sizes.get(variable, 0), int(codes.max(initial=0)) + 1)
    return [sizes.get(variable, 0) for variable in range(max(sizes) + 1)]


def _first_rows(table: Table, values: Batch) -> Codes:
    """The number of the table's first row with each of these values."""
    rows, numbers = table.rows, np.arange(table.count, dtype=np.int32)
    numbered = Rows((*rows.columns, numbers), (*rows.sizes, rows.count), rows.count)
    index = numbered.sorted(range(len(numbered.columns)))
    return index.columns[-1][index.ranges(values[table.variables], values.count)[0]]
