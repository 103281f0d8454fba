"""A query's data as integer codes: what a back end hands to `planning/`.

The codes of a variable lie in `range(sizes[variable])`. They may have gaps, they follow DuckDB's order
of the values, and they depend on the data alone. Variables that are compared, or that line up in the
heads of a UNION or among those reported, share their codes and their size. Codes may be in any order only
where the plan says so.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.model.query import Comparison

Codes = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Kept:
    """Some `codes` of one table, by their `id`, and the `rows` that calls have made of them."""

    codes: Mapping[int, Codes]
    rows: dict[Any, Any]

    @property
    def parts(self) -> list[NDArray[Any]]:
        return [*self.codes.values(), *(array for rows in self.rows.copy().values() for array in rows.arrays)]


@dataclass(frozen=True, eq=False)
class CodedAtom:
    """An atom's rows, duplicates included, as a contiguous array of codes for each variable.

    The aliases of a self-join hold the very same array objects, so that work on one serves all.
    With `multiplicities` (rows,), each 1 or more, a row stands for that many equal ones. If an index holds
    the arrays, what is worked out from them can be `kept` there.
    """

    name: str
    columns: Mapping[int, Codes]
    rows: int
    counted: bool
    multiplicities: NDArray[np.int64] | None = None
    kept: Kept | None = None

    def store(self, otherwise: dict[Any, Any]) -> dict[Any, Any]:
        """Where to remember what is worked out from its arrays."""
        if self.kept is None or self.multiplicities is not None:
            return otherwise
        return (
            self.kept.rows if all(id(own) in self.kept.codes for own in self.columns.values()) else otherwise
        )

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(self.columns)


@dataclass(frozen=True, eq=False)
class CodedPredicate:
    """`holds` takes an array of codes for each of `variables`. It may be called from any thread."""

    variables: tuple[int, ...]
    holds: Callable[[Sequence[Codes]], NDArray[np.bool_]]
    text: str
    narrowed: bool = False


@dataclass(frozen=True, eq=False)
class CodedAbsence:
    """A `cqest.model.query.Absence` with its data."""

    atoms: tuple[int, ...]
    comparisons: tuple[Comparison, ...] = ()
    predicates: tuple[CodedPredicate, ...] = ()


@dataclass(frozen=True, eq=False)
class CodedBranch:
    """A `cqest.model.query.Conjunction` with its data; `atoms` and `absent` keep their order."""

    atoms: tuple[CodedAtom, ...]
    head: tuple[int, ...]
    absent: tuple[CodedAtom, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    predicates: tuple[CodedPredicate, ...] = ()
    group: int = 0
    absences: tuple[CodedAbsence, ...] = ()
    reported: tuple[int, ...] = ()

    @property
    def all_absences(self) -> list[CodedAbsence]:
        """With one for each absent atom that stands alone."""
        together = {index for absence in self.absences for index in absence.atoms}
        alone = (CodedAbsence((index,)) for index in range(len(self.absent)) if index not in together)
        return [*alone, *self.absences]

    def read_by(self, absence: CodedAbsence) -> frozenset[int]:
        """The variables of `atoms` on which the absence depends."""
        read = {variable for index in absence.atoms for variable in self.absent[index].variables}
        read.update(variable for check in absence.comparisons for variable in (check.left, check.right))
        read.update(variable for predicate in absence.predicates for variable in predicate.variables)
        return frozenset(variable for atom in self.atoms for variable in atom.variables if variable in read)


@dataclass(frozen=True, eq=False)
class CodedQuery:
    """`null_codes` has NULL's code for each variable that takes it in some atom."""

    branches: tuple[CodedBranch, ...]
    sizes: tuple[int, ...]
    null_codes: Mapping[int, int]

    @property
    def nbytes(self) -> int:
        atoms = [atom for branch in self.branches for atom in (*branch.atoms, *branch.absent)]
        arrays = [array for atom in atoms for array in (*atom.columns.values(), atom.multiplicities)]
        return sum({id(array): array.nbytes for array in arrays if array is not None}.values())


@dataclass(frozen=True, eq=False)
class BranchAnswers:
    """The answers in a sample that come from one branch.

    `positions` are their places in the sample. `codes` has an array for each head variable, and `rows`
    an array of row numbers for each counted atom, by its index.
    """

    branch: int
    positions: NDArray[np.int64]
    codes: Mapping[int, Codes]
    rows: Mapping[int, NDArray[Any]]
