"""Turns sampled answers back into rows. An engine computes the outputs that are more than a field."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from cqest.encoding.columns import ArrowColumn, IntegerColumn, take
from cqest.encoding.representatives import Representatives
from cqest.model.coded import BranchAnswers, CodedBranch, Codes
from cqest.model.query import FIELD, Conjunction
from cqest.relations.witnesses import find_witnesses
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.trees import Tree


class Scanned(Protocol):
    """One expression of a scan. `rows` lists the scan's rows that `data` has, unless all."""

    data: IntegerColumn | ArrowColumn
    rows: NDArray[np.int64] | None


@dataclass(frozen=True, eq=False)
class Values:
    """One expression of an atom. `kept` lists the scan's rows that are the atom's, unless all are."""

    column: Scanned
    kept: Codes | None

    @property
    def field(self) -> pa.Field:
        assert isinstance(self.column.data, ArrowColumn)
        return self.column.data.field

    @cached_property
    def row_bytes(self) -> float:
        assert isinstance(self.column.data, ArrowColumn)
        array = self.column.data.array
        return array.nbytes / max(1, len(array))

    def at(self, rows: NDArray[Any]) -> pa.ChunkedArray:
        assert isinstance(self.column.data, ArrowColumn)
        rows, held = rows if self.kept is None else self.kept[rows], self.column.rows
        return take(self.column.data.array, rows if held is None else np.searchsorted(held, rows))


OwnValues = TypeVar("OwnValues", bound=Values)


@dataclass(frozen=True, eq=False)
class BranchValues(Generic[OwnValues]):
    """The values of a branch's fields. `loose` lists the fields in which one code may have several values."""

    branch: Conjunction
    coded: CodedBranch
    fields: Sequence[OwnValues]
    representatives: Mapping[int, Representatives]
    loose: Sequence[int]

    def taken(self, answers: BranchAnswers, control: Control) -> list[pa.ChunkedArray]:
        unsure = np.zeros(len(answers.positions), np.bool_)
        for i, ambiguous in self._ambiguous.items():
            unsure |= ambiguous[self._codes(i, answers)]
        witnesses = (
            find_witnesses(self.coded, answers, np.flatnonzero(unsure), control) if unsure.any() else {}
        )
        taken = []
        for i, field in enumerate(self.branch.fields):
            if field.variable is None or self.coded.atoms[field.atom].counted:
                rows = answers.rows[field.atom]
            else:
                rows = self.representatives[i].rows[self._codes(i, answers)]
                if witnesses:
                    rows[unsure] = witnesses[field.atom]
            taken.append(self.fields[i].at(rows))
        return taken

    def _codes(self, field: int, answers: BranchAnswers) -> Codes:
        variable = self.branch.fields[field].variable
        assert variable is not None
        return answers.codes[variable]

    @cached_property
    def _ambiguous(self) -> dict[int, NDArray[np.bool_]]:
        found = {i: self.representatives[i] for i in self.loose}
        return {i: own.ambiguous(self.fields[i].at(np.arange(len(own.codes)))) for i, own in found.items()}

    @cached_property
    def _numbers(self) -> dict[Tree, int]:
        return {trees.column(FIELD.format(i)): i for i in range(len(self.fields))}

    def plain_field(self, output: Tree) -> int | None:
        """The field's number, if the output is nothing but a field."""
        return self._numbers.get(trees.unbracketed(output))

    def fields_read(self, output: Tree) -> set[int]:
        columns = (node for node in trees.nodes(output) if type(node) is exp.Column)
        return {self._numbers[column] for column in columns if column in self._numbers}


@dataclass(frozen=True, eq=False)
class Decoder(ABC, Generic[OwnValues]):
    schema: pa.Schema
    branches: Sequence[BranchValues[OwnValues]]

    def decode(self, n: int, answers: Sequence[BranchAnswers], control: Control) -> pa.Table:
        answers = [part for part in answers if len(part.positions)]
        row_bytes = [sum(values.row_bytes for values in branch.fields) for branch in self.branches]
        control.reserve(sum(len(part.positions) * row_bytes[part.branch] for part in answers), "the sample")
        parts = [self._columns(part, control) for part in answers]
        columns = [
            pa.chunked_array([chunk for part in parts for chunk in part[i].chunks], field.type)
            for i, field in enumerate(self.schema)
        ]
        positions = np.concatenate([np.empty(0, np.int64), *(part.positions for part in answers)])
        assert len(positions) == n
        if (positions[1:] < positions[:-1]).any():
            order = np.argsort(positions)
            columns = [take(column, order) for column in columns]
        return pa.Table.from_arrays(columns, schema=self.schema)

    @abstractmethod
    def _columns(self, answers: BranchAnswers, control: Control) -> list[pa.ChunkedArray]:
        """The outputs of one branch's answers, in the types of `schema`."""
