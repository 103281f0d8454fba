"""Turns sampled answers into the table that DuckDB would return for them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp

from cqest.backends import decoding
from cqest.backends.decoding import BranchValues
from cqest.backends.duckdb import export
from cqest.backends.duckdb.client import collation
from cqest.backends.duckdb.dialect import data_type
from cqest.backends.duckdb.evaluation import Evaluator, Values
from cqest.model.coded import BranchAnswers
from cqest.model.errors import UnsupportedError
from cqest.model.query import FIELD
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.trees import Tree

_PART = "the sampled rows"


@dataclass(frozen=True, eq=False)
class Decoder(decoding.Decoder[Values]):
    types: Sequence[DuckDBPyType]
    evaluator: Evaluator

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
        self, outputs: dict[int, Tree], source: BranchValues[Values], taken: list[pa.ChunkedArray], rows: int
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


def _refuse_inexact_inputs(source: BranchValues[Values], output: Tree, name: str) -> None:
    if source.plain_field(output) is not None:
        return
    for number in sorted(source.fields_read(output)):
        type_ = source.fields[number].column.type
        if collation(type_) is None or export.holds_union(data_type(type_)):
            raise UnsupportedError(
                f"the column {name!r} is computed from a value of type {type_}, and cqest cannot compute on "
                "sampled UNION values or on nested collated text; select that value itself"
            )
