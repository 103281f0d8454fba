"""From a branch's coded atoms and conditions to tables and checks."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from cqest.arrays.sort import run_starts, sort_columns
from cqest.model import costs
from cqest.model.coded import CodedAbsence, CodedAtom, CodedBranch
from cqest.model.errors import LimitError
from cqest.relations.absences import Tester, absence_of, searching
from cqest.relations.checks import Check, asking_duckdb, comparing
from cqest.relations.query import JoinQuery
from cqest.relations.rows import MOST_ROWS, Rows
from cqest.relations.table import Table
from cqest.runtime.control import Control


class AtomTables:
    """Turns coded atoms into tables. Atoms with the same arrays get the same `Rows`, in every branch."""

    def __init__(self, sizes: Sequence[int]):
        self.sizes = tuple(sizes)
        self._first_seen: dict[int, int] = {}
        self._rows: dict[tuple[object, ...], Rows] = {}
        self._numbered: dict[tuple[Rows, int, bool], Rows] = {}

    def table(self, atom: CodedAtom) -> Table:
        for column in atom.columns.values():
            self._first_seen.setdefault(id(column), len(self._first_seen))
        variables = tuple(sorted(atom.columns, key=lambda v: self._first_seen[id(atom.columns[v])]))
        columns, sizes = [atom.columns[v] for v in variables], [self.sizes[v] for v in variables]
        key, known = (atom.rows, *map(id, columns), *sizes), atom.store(self._rows)
        if key not in known:
            # numba would compile every kernel again for read-only arrays.
            known[key] = Rows([np.require(c, np.int32, ["C", "W"]) for c in columns], sizes, atom.rows)
        return Table(variables, known[key], (atom.name,))

    def row_variable(self, atom: int) -> int:
        """The variable that tells the rows of a branch's counted atom apart."""
        return len(self.sizes) + atom

    def join_query(
        self, branch: CodedBranch, control: Control, *, answers: bool, tester: Tester = searching
    ) -> JoinQuery:
        """Row variables hold the atom's own row numbers if `answers`, and else are left out if possible."""
        tables, head, sizes = [], set(branch.head), list(self.sizes)
        for index, atom in enumerate(branch.atoms):
            control.check()
            table = self.table(atom)
            if atom.counted:
                key = (table.rows, id(atom.multiplicities), answers)
                known = atom.store(self._numbered)
                if key not in known:
                    known[key] = _with_row_numbers(_repeated(table.rows, atom, control), answers)
                rows = known[key]
                variables = (*table.variables, self.row_variable(index))[: len(rows.columns)]
                table = Table(variables, rows, (atom.name,))
                head |= table.scope
            tables.append(table)
            sizes.append(table.count)
        checks = (*_conditions(branch), *self.absences(branch, control, tester))
        return JoinQuery(tuple(tables), checks, frozenset(head), tuple(sizes), control)

    def absences(self, branch: CodedBranch, control: Control, tester: Tester = searching) -> Iterator[Check]:
        for absence in branch.all_absences:
            tables = tuple(self.table(branch.absent[index]) for index in absence.atoms)
            matches = JoinQuery(tables, _conditions(absence), branch.read_by(absence), self.sizes, control)
            if check := absence_of(matches, tester):
                yield check


def _conditions(part: CodedBranch | CodedAbsence) -> tuple[Check, ...]:
    return (*map(comparing, part.comparisons), *map(asking_duckdb, part.predicates))


def _repeated(rows: Rows, atom: CodedAtom, control: Control) -> Rows:
    """Only the sum works on multiplicities, so every other method gets the rows that they stand for."""
    if atom.multiplicities is None:
        return rows
    count = float(atom.multiplicities.sum(dtype=float))
    if count > MOST_ROWS:
        raise LimitError(
            f"{atom.name} has more than {MOST_ROWS:,} rows, which only an exact acyclic count can take"
        )
    control.reserve(count * costs.BAG_CELL_BYTES * (1 + len(rows.columns)), f"the rows of {atom.name}")
    return Rows([np.repeat(column, atom.multiplicities) for column in rows.columns], rows.sizes, int(count))


def _with_row_numbers(rows: Rows, as_given: bool) -> Rows:
    columns = rows.columns
    if columns and not as_given:
        columns = tuple(sort_columns(columns, rows.sizes))
        if run_starts(columns).all():
            return Rows(columns, rows.sizes, rows.count, ordered=True)
    numbers = np.arange(rows.count, dtype=np.int32)
    return Rows((*columns, numbers), (*rows.sizes, rows.count), rows.count, ordered=not as_given)
