"""Finds rows that really join to give an answer.

Under DISTINCT with NOCASE, 'a' and 'A' are one answer, yet perhaps only the row with 'A' joins. DuckDB
could then never return 'a'. The same goes for 0.0 and -0.0, and for 1 month and 30 days.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.model.coded import BranchAnswers, CodedAtom, CodedBranch, Codes
from cqest.runtime.control import Control

_BLOCK = 1 << 18
_COMPARE = {"<": np.less, "<=": np.less_equal, "<>": np.not_equal}


def find_witnesses(
    branch: CodedBranch, answers: BranchAnswers, which: NDArray[np.intp], control: Control
) -> dict[int, Codes]:
    """For each uncounted atom, its row in one joined row of each of the answers `which`.

    A depth-first search that extends many partial rows at a time, and drops an answer once it is solved.
    """
    values = {variable: answers.codes[variable][which] for variable in branch.head}
    for index, atom in enumerate(branch.atoms):
        if atom.counted:
            values |= {
                variable: codes[answers.rows[index][which]] for variable, codes in atom.columns.items()
            }
    steps = _steps(branch, set(values))
    found = {step.atom: np.zeros(len(which), np.int32) for step in steps}
    solved = np.zeros(len(which), np.bool_)
    stack = [iter([_Partials(np.arange(len(which)), values, {})])]
    while stack:
        control.check()
        partials = next(stack[-1], None)
        if partials is None:
            stack.pop()
        elif len(stack) <= len(steps):
            stack.append(steps[len(stack) - 1].extend(branch, partials, solved))
        else:
            for (
                predicate
            ) in branch.predicates:  # These may fail on values that do not join, so they come last.
                if predicate.variables:
                    partials = partials[predicate.holds([partials.values[v] for v in predicate.variables])]
            solved[partials.answer] = True
            for index, rows in partials.rows.items():
                found[index][partials.answer] = rows
    assert solved.all(), "a sampled answer has no joined row"
    return found


@dataclass(frozen=True)
class _Partials:
    """Partly joined rows: the answer of each, its variables so far, and its row of each atom so far."""

    answer: NDArray[np.intp]
    values: dict[int, Codes]
    rows: dict[int, Codes]

    def __getitem__(self, which: NDArray[Any]) -> _Partials:
        values = {variable: codes[which] for variable, codes in self.values.items()}
        return _Partials(self.answer[which], values, {atom: rows[which] for atom, rows in self.rows.items()})

    def keys(self, variables: Sequence[int]) -> NDArray[np.bytes_]:
        return _keys([self.values[variable] for variable in variables], len(self.answer))


class _Step:
    """Joins one atom, given the variables that are `bound` before it and those that are `needed` after."""

    def __init__(self, branch: CodedBranch, atom: int, bound: set[int], needed: set[int]) -> None:
        self.atom = atom
        self._columns = branch.atoms[atom].columns
        self._shared = [variable for variable in self._columns if variable in bound]
        self._new = [variable for variable in self._columns if variable not in bound]
        self._known = bound | set(self._new)
        self._needed = sorted(needed & self._known)
        _, rows = np.unique(_atom_keys(branch.atoms[atom], self._shared + self._new), return_index=True)
        self._rows = rows.astype(np.int32)
        self._keys = _atom_keys(branch.atoms[atom], self._shared)[rows]
        self._absent = [
            (list(absent.columns), np.unique(_atom_keys(absent, list(absent.columns))))
            for absent in branch.absent
            if self._completes(list(absent.columns))
        ]

    def extend(
        self, branch: CodedBranch, partials: _Partials, solved: NDArray[np.bool_]
    ) -> Iterator[_Partials]:
        keys = partials.keys(self._shared)
        starts, ends = (np.searchsorted(self._keys, keys, side) for side in ("left", "right"))
        # Every partial row gets a few matches in each round, since one that joins is enough.
        while len(live := np.flatnonzero((starts < ends) & ~solved[partials.answer])):
            counts = np.minimum(ends[live] - starts[live], max(1, _BLOCK // len(live)))
            places = np.repeat(starts[live] - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())
            starts[live] += counts
            joined = partials[np.repeat(live, counts)]
            joined.rows[self.atom] = rows = self._rows[places]
            joined.values.update({variable: self._columns[variable][rows] for variable in self._new})
            joined = self._checked(branch, joined)
            futures: list[NDArray[Any]] = [
                joined.answer,
                *(joined.values[variable] for variable in self._needed),
            ]
            yield joined[np.unique(_keys(futures, len(joined.answer)), return_index=True)[1]]

    def _completes(self, variables: Sequence[int]) -> bool:
        return self._known.issuperset(variables) and not set(variables).isdisjoint(self._new)

    def _checked(self, branch: CodedBranch, joined: _Partials) -> _Partials:
        for comparison in branch.comparisons:
            if self._completes((comparison.left, comparison.right)):
                left, right = joined.values[comparison.left], joined.values[comparison.right]
                joined = joined[_COMPARE[comparison.operator](left, right)]
        for variables, keys in self._absent:
            wanted = joined.keys(variables)
            joined = joined[np.searchsorted(keys, wanted, "left") == np.searchsorted(keys, wanted, "right")]
        return joined


def _steps(branch: CodedBranch, bound: set[int]) -> list[_Step]:
    checks = [{comparison.left, comparison.right} for comparison in branch.comparisons]
    checks += [set(atom.columns) for atom in branch.absent]
    waiting = {index: set(atom.columns) for index, atom in enumerate(branch.atoms) if not atom.counted}
    steps = []
    while waiting:
        atom = min(waiting, key=lambda index: (bound.isdisjoint(waiting[index]), len(waiting[index] - bound)))
        known = bound | waiting.pop(atom)
        needed = set().union(*waiting.values(), *(check for check in checks if not check <= known))
        needed.update(variable for predicate in branch.predicates for variable in predicate.variables)
        steps.append(_Step(branch, atom, bound, needed))
        bound = known
    return steps


def _atom_keys(atom: CodedAtom, variables: Sequence[int]) -> NDArray[np.bytes_]:
    return _keys([atom.columns[variable] for variable in variables], atom.rows)


def _keys(columns: Sequence[NDArray[Any]], rows: int) -> NDArray[np.bytes_]:
    """Each row as bytes that sort as the rows do."""
    matrix = np.column_stack([np.zeros(rows, np.int32), *columns]).astype(">i4")
    return matrix.view(f"S{4 * matrix.shape[1]}").ravel()
