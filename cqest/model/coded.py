"""A query's data as integer codes: what `database/` hands to `planning/`.

The codes of a variable lie in `range(sizes[variable])`. They may have gaps, they follow DuckDB's order
of the values, and they depend on the data alone. Variables that are compared, or that line up in the
heads of a UNION, share their codes and their size. Data loaded only for an exact acyclic sum may have
codes in any order.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cqest.hypertree.join_tree import join_tree
from cqest.model.query import Comparison, Query

Codes = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class CodedAtom:
    """An atom's rows, duplicates included, as a contiguous array of codes for each variable.

    The aliases of a self-join hold the very same array objects, so that work on one serves all.
    """

    name: str
    columns: Mapping[int, Codes]
    rows: int
    counted: bool

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(self.columns)


@dataclass(frozen=True, eq=False)
class CodedPredicate:
    """`holds` takes an array of codes for each of `variables`. It may be called from any thread."""

    variables: tuple[int, ...]
    holds: Callable[[Sequence[Codes]], NDArray[np.bool_]]
    text: str


@dataclass(frozen=True, eq=False)
class CodedBranch:
    """A `cqest.model.query.Conjunction` with its data; `atoms` and `absent` keep their order."""

    atoms: tuple[CodedAtom, ...]
    head: tuple[int, ...]
    absent: tuple[CodedAtom, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    predicates: tuple[CodedPredicate, ...] = ()
    group: int = 0


@dataclass(frozen=True, eq=False)
class CodedQuery:
    """`null_codes` has NULL's code for each variable that takes it in some atom."""

    branches: tuple[CodedBranch, ...]
    sizes: tuple[int, ...]
    null_codes: Mapping[int, int]


@dataclass(frozen=True, eq=False)
class BranchAnswers:
    """The answers in a sample that come from one branch.

    `positions` are their places in the sample. `codes` has an array for each head variable, and `rows`
    an array of row numbers for each counted atom, by its index.
    """

    branch: int
    positions: NDArray[np.int64]
    codes: Mapping[int, Codes]
    rows: Mapping[int, Codes]


def is_plain_sum(query: Query | CodedQuery) -> bool:
    """Whether one pass over the rows as they come counts the query, and needs no order of the codes."""
    branch = query.branches[0]
    if len(query.branches) > 1 or branch.absent or branch.comparisons or branch.predicates:
        return False
    edges = [atom.variables for atom in branch.atoms]
    return all(atom.counted for atom in branch.atoms) and join_tree(edges) is not None
