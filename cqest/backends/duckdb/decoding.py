"""Turns sampled answers into the table that DuckDB would return for them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from numpy.typing import NDArray

from cqest.backends.duckdb import carriers
from cqest.backends.duckdb.engine import collation
from cqest.backends.duckdb.values import Evaluator, Representatives, Values
from cqest.encoding.columns import take
from cqest.model.coded import BranchAnswers, CodedBranch, Codes
from cqest.model.errors import UnsupportedError
from cqest.model.query import Conjunction
from cqest.relations.witnesses import find_witnesses
from cqest.runtime.control import Control

_FIELD = re.compile(r'"?cq_f(\d+)"?')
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
        return {i: self.representatives[i].ambiguous(self.fields[i]) for i in self.loose}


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
        computed: dict[int, str] = {}
        for i, output in enumerate(source.branch.outputs):
            plain = _FIELD.fullmatch(output)
            if plain and self._is_ready(i, source.fields[int(plain[1])]):
                columns[i] = taken[int(plain[1])]
            else:
                computed[i] = f"CAST({output} AS {self.types[i]})"
        if computed:
            columns |= self._computed(computed, source, taken, len(answers.positions))
        return [
            columns[i] if columns[i].type == field.type else columns[i].cast(field.type)
            for i, field in enumerate(self.schema)
        ]

    def _is_ready(self, column: int, values: Values) -> bool:
        type_ = values.item.type
        return str(type_) == str(self.types[column]) and not carriers.travels_as_text(type_)

    def _computed(
        self, outputs: dict[int, str], source: BranchValues, taken: list[pa.ChunkedArray], rows: int
    ) -> dict[int, pa.ChunkedArray]:
        used = {int(number) for sql in outputs.values() for number in _FIELD.findall(sql)}
        inputs = {f"cq_f{i}": (values, taken[i]) for i, values in enumerate(source.fields) if i in used}
        for i in outputs:
            _refuse_inexact_inputs(source, source.branch.outputs[i], self.schema[i].name)
        fragile = [i for i in outputs if carriers.export_may_change(self.types[i])]
        expressions = [*outputs.values(), *(carriers.spelling(outputs[i]) for i in fragile)]
        result = self.evaluator.evaluate(expressions, inputs, rows, _PART, collated=True)
        places = {column: place for place, column in enumerate(outputs)}
        for place, i in enumerate(fragile, len(outputs)):
            self._refuse_changed(i, result.select([places[i], place]))
        return {column: result.column(place) for column, place in places.items()}

    def _refuse_changed(self, column: int, exported_and_spelled: pa.Table) -> None:
        """Read the exported values back, to see whether they still say the same."""
        type_ = self.types[column]
        same = f"{carriers.spelling(f'TRY_CAST(cq_exported AS {type_})')} IS NOT DISTINCT FROM cq_spelled"
        table = exported_and_spelled.rename_columns(["cq_exported", "cq_spelled"])
        changed = self.evaluator.query(
            lambda name: f"SELECT decode(cq_spelled) FROM {name} WHERE NOT ({same}) LIMIT 1", table, _PART
        ).column(0)
        if len(changed):
            setting = (
                "" if "interval" in carriers.leaves(type_) else ", or SET arrow_lossless_conversion = true"
            )
            raise UnsupportedError(
                f"Arrow would change the value {changed[0]} of the {type_} column "
                f"{self.schema[column].name!r}; cast the column to VARCHAR{setting}"
            )


def _refuse_inexact_inputs(source: BranchValues, output: str, name: str) -> None:
    if _FIELD.fullmatch(output):
        return
    for number in _FIELD.findall(output):
        type_ = source.fields[int(number)].item.type
        if collation(type_) is None or carriers.holds_union(str(type_)):
            raise UnsupportedError(
                f"the column {name!r} is computed from a value of type {type_}, and cqest cannot compute on "
                "sampled UNION values or on nested collated text; select that value itself"
            )
