"""Puts the coded columns of any engine's scans together as a `CodedQuery`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.backends.decoding import Decoder, OwnValues, Scanned
from cqest.backends.reported import ReportedValues
from cqest.encoding.columns import ArrowColumn
from cqest.encoding.dictionaries import Dictionary
from cqest.encoding.representatives import Representatives
from cqest.model.coded import (
    BranchAnswers,
    CodedAbsence,
    CodedAtom,
    CodedBranch,
    CodedPredicate,
    CodedQuery,
    Codes,
)
from cqest.model.query import Absence, Atom, Conjunction, Predicate, Query
from cqest.runtime.control import Control
from cqest.sql.trees import Tree

Column = TypeVar("Column")


@dataclass(frozen=True, eq=False)
class Loaded:
    """A query's data. It stays valid after its session, and never reads the user's tables again.

    But if there is a `fetch`, it must get the drawn answers once, within the session, before `decode` does.
    `reported` has the values for each place in `Query.decoded`.
    """

    coded: CodedQuery
    decoder: Decoder[Any] | None
    memory: int
    nbytes: int
    fetch: Callable[[Sequence[BranchAnswers]], None] | None = None
    reported: Mapping[int, ReportedValues] | None = None

    def decode(self, n: int, answers: Sequence[BranchAnswers], control: Control | None = None) -> pa.Table:
        """The `n` rows that `answers` stand for, with the query's own columns."""
        if self.decoder is None:
            raise ValueError("the query was loaded for counting, without its columns")
        return self.decoder.decode(n, answers, control or Control(memory=self.memory))


class ScanRows(Protocol):
    """With `counts`, each row stands for that many equal ones."""

    rows: int
    counts: NDArray[np.int64] | None

    @property
    def filters(self) -> Sequence[Tree]:
        """The rows pass any of these."""

    def passing(self, condition: Tree | None) -> NDArray[np.bool_] | None:
        """Which rows pass one of the filters, or None if all do."""


class Coder(ABC, Generic[Column, OwnValues]):
    """A back end reads its scans, and calls `_record` for each class of variables that share their codes."""

    def __init__(self, query: Query, control: Control) -> None:
        self.query, self.control = query, control
        self.sizes = [1] * len(query.variables)
        self.codes: dict[tuple[int, Column], Codes] = {}
        self.nulls: dict[tuple[int, Column], NDArray[np.bool_]] = {}
        self.null_codes: dict[int, int] = {}
        self._kept_rows: dict[tuple[ScanRows, Tree | None, frozenset[Column]], Codes] = {}
        self._kept_codes: dict[tuple[int, int], Codes] = {}

    @abstractmethod
    def _scan(self, atom: Atom) -> ScanRows: ...

    @abstractmethod
    def _keys(self, atom: Atom) -> list[Column]:
        """The column of each binding."""

    @abstractmethod
    def _values(self, atom: Atom, value: Tree) -> OwnValues: ...

    @abstractmethod
    def _coded_predicate(self, predicate: Predicate, branch: Conjunction) -> CodedPredicate: ...

    def _record(self, variables: Iterable[int], columns: Sequence[Column], dictionary: Dictionary) -> None:
        for variable in variables:
            self.sizes[variable] = dictionary.size
            for column, codes, nulls in zip(columns, dictionary.codes, dictionary.nulls, strict=True):
                self.codes[variable, column] = codes
                if nulls is not None:
                    self.nulls[variable, column] = nulls

    def _coded_query(self) -> CodedQuery:
        branches = tuple(self._coded_branch(branch) for branch in self.query.branches)
        return CodedQuery(branches, tuple(self.sizes), self.null_codes)

    def _loaded(
        self,
        coded: CodedQuery,
        decoder: Decoder[Any] | None,
        columns: Iterable[Scanned],
        fetch: Callable[[Sequence[BranchAnswers]], None] | None = None,
    ) -> Loaded:
        kept = (c.data for c in columns if self.query.keeps_values and isinstance(c.data, ArrowColumn))
        nbytes = coded.nbytes + sum(data.nbytes for data in kept)
        reported = {place: self._reported_values(place) for place in self.query.decoded}
        return Loaded(coded, decoder, self.control.memory, nbytes, fetch, reported)

    def _kept(self, atom: Atom) -> Codes | None:
        """The rows of the atom's scan that are its own, or None for all."""
        nulls = {
            column: self.nulls[binding.variable, column]
            for binding, column in zip(atom.bindings, self._keys(atom), strict=True)
            if not binding.nullable and (binding.variable, column) in self.nulls
        }
        scan = self._scan(atom)
        if not nulls and len(scan.filters) < 2:
            return None
        key = (scan, atom.filter, frozenset(nulls))
        if key not in self._kept_rows:
            masks = [scan.passing(atom.filter), *(~mask for mask in nulls.values())]
            kept = reduce(np.logical_and, [mask for mask in masks if mask is not None])
            self._kept_rows[key] = np.flatnonzero(kept).astype(np.int32)
        return self._kept_rows[key]

    def _coded_atom(self, atom: Atom) -> CodedAtom:
        kept = self._kept(atom)
        columns = {}
        for binding, column in zip(atom.bindings, self._keys(atom), strict=True):
            codes, last = self.codes[binding.variable, column], self.sizes[binding.variable] - 1
            if kept is not None:
                key = (id(codes), id(kept))
                if key not in self._kept_codes:
                    self.control.check()
                    self._kept_codes[key] = codes.take(kept)
                codes = self._kept_codes[key]
            if binding.nullable and (binding.variable, column) in self.nulls and (codes == last).any():
                self.null_codes[binding.variable] = last
            columns[binding.variable] = codes
        scan = self._scan(atom)
        counts = (
            None
            if scan.counts is None or not atom.counted
            else scan.counts[slice(None) if kept is None else kept]
        )
        return CodedAtom(atom.name, columns, scan.rows if kept is None else len(kept), atom.counted, counts)

    def _coded_branch(self, branch: Conjunction) -> CodedBranch:
        def predicates(part: Conjunction | Absence) -> tuple[CodedPredicate, ...]:
            return tuple(self._coded_predicate(predicate, branch) for predicate in part.predicates)

        return CodedBranch(
            tuple(self._coded_atom(atom) for atom in branch.atoms),
            branch.head,
            tuple(self._coded_atom(atom) for atom in branch.absent),
            branch.comparisons,
            predicates(branch),
            branch.group,
            tuple(CodedAbsence(part.atoms, part.comparisons, predicates(part)) for part in branch.absences),
            branch.reported,
        )

    def _reported_values(self, place: int) -> ReportedValues:
        return ReportedValues([self._by_code(b, b.reported[place]) for b in self.query.branches])

    def _by_code(self, branch: Conjunction, variable: int) -> tuple[OwnValues, Representatives]:
        atom, value = binder(branch, variable)
        return self._values(atom, value), self._any_row(self._coded_atom(atom), variable)

    def _any_row(self, atom: CodedAtom, variable: int) -> Representatives:
        return Representatives(atom.columns[variable], self.sizes[variable])

    def _representatives(self, branch: Conjunction, coded: CodedBranch) -> dict[int, Representatives]:
        """For each field that is found by a variable's code."""
        return {
            i: self._any_row(coded.atoms[field.atom], field.variable)
            for i, field in enumerate(branch.fields)
            if field.variable is not None
        }


def binder(branch: Conjunction, variable: int) -> tuple[Atom, Tree]:
    """The first atom that binds the variable, and its expression."""
    return next(
        (atom, binding.value)
        for atom in branch.atoms + branch.absent
        for binding in atom.bindings
        if binding.variable == variable
    )
