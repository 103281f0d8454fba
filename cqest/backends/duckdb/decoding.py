"""Turns sampled answers into the table that DuckDB would return for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from numpy.typing import NDArray
from sqlglot import exp

from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import collation
from cqest.backends.duckdb.dialect import data_type
from cqest.backends.duckdb.evaluation import Evaluator, Values
from cqest.encoding.columns import take
from cqest.encoding.representatives import Representatives
from cqest.model.coded import BranchAnswers, CodedBranch, Codes
from cqest.model.errors import UnsupportedError
from cqest.model.query import FIELD, Conjunction
from cqest.relations.witnesses import find_witnesses
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.trees import Tree

_PART = "the sampled rows"


@dataclass(frozen=True, eq=False)
class BranchValues:
    """The values of a branch's fields. `loose` lists the fields in which one code may have several values."""

    branch: Conjunction
    coded: CodedBranch
    fields: Sequence[Values]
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
class Decoder:
    schema: pa.Schema
    types: Sequence[DuckDBPyType]
    branches: Sequence[BranchValues]
    evaluator: Evaluator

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

    def _columns(self, answers: BranchAnswers, control: Control) -> list[pa.ChunkedArray]:
        source = self.branches[answers.branch]
        taken = source.taken(answers, control)
        columns: dict[int, pa.ChunkedArray] = {}
        computed: dict[int, Tree] = {}
        for i, output in enumerate(source.branch.outputs):
            plain = source.plain_field(output)
            if plain is not None and self._is_ready(i, source.fields[plain]):
                columns[i] = taken[plain]
            else:
                computed[i] = trees.cast(output, data_type(self.types[i]))
        if computed:
            columns |= self._computed(computed, source, taken, len(answers.positions))
        return [
            columns[i] if columns[i].type == field.type else columns[i].cast(field.type)
            for i, field in enumerate(self.schema)
        ]

    def _is_ready(self, column: int, values: Values) -> bool:
        type_ = values.column.type
        return str(type_) == str(self.types[column]) and not export.travels_as_text(type_)

    def _computed(
        self, outputs: dict[int, Tree], source: BranchValues, taken: list[pa.ChunkedArray], rows: int
    ) -> dict[int, pa.ChunkedArray]:
        used = {number for output in outputs.values() for number in source.fields_read(output)}
        inputs = {FIELD.format(i): (source.fields[i], taken[i]) for i in sorted(used)}
        for i in outputs:
            _refuse_inexact_inputs(source, source.branch.outputs[i], self.schema[i].name)
        fragile = [i for i in outputs if export.may_change(self.types[i])]
        expressions = [*outputs.values(), *(export.spelling(outputs[i]) for i in fragile)]
        result = self.evaluator.evaluate(expressions, inputs, rows, _PART, collated=True)
        places = {column: place for place, column in enumerate(outputs)}
        for place, i in enumerate(fragile, len(outputs)):
            refuse_changed(
                self.evaluator, self.schema[i].name, self.types[i], result.select([places[i], place])
            )
        return {column: result.column(place) for column, place in places.items()}


def refuse_changed(
    evaluator: Evaluator, name: str, type_: DuckDBPyType, exported_and_spelled: pa.Table
) -> None:
    """Read the exported values back, to see whether they still say the same."""
    exported, spelled = trees.column("cq_exported"), trees.column("cq_spelled")
    read_back = export.spelling(trees.cast(exported, data_type(type_), exp.TryCast))
    differs = trees.binary(read_back, exp.NullSafeNEQ, spelled)
    changed = evaluator.query(
        lambda source: trees.select([trees.call("decode", spelled)], [source], differs, limit=1),
        exported_and_spelled.rename_columns([exported.name, spelled.name]),
        _PART,
    ).column(0)
    if len(changed):
        setting = "" if "interval" in export.leaves(type_) else ", or SET arrow_lossless_conversion = true"
        raise UnsupportedError(
            f"Arrow would change the value {changed[0]} of the {type_} column "
            f"{name!r}; cast the column to VARCHAR{setting}"
        )


def _refuse_inexact_inputs(source: BranchValues, output: Tree, name: str) -> None:
    if source.plain_field(output) is not None:
        return
    for number in sorted(source.fields_read(output)):
        type_ = source.fields[number].column.type
        if collation(type_) is None or export.holds_union(data_type(type_)):
            raise UnsupportedError(
                f"the column {name!r} is computed from a value of type {type_}, and cqest cannot compute on "
                "sampled UNION values or on nested collated text; select that value itself"
            )
