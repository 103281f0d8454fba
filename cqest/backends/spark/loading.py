"""From a `Query` to its `CodedQuery`, for keys that the driver can hold and compare as Spark does."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from cqest.backends import decoding
from cqest.backends.coding import Coder, Loaded, binder
from cqest.backends.decoding import BranchValues, Values
from cqest.backends.shared_codes import sharing_classes
from cqest.backends.spark import dialect
from cqest.backends.spark.client import client_of
from cqest.backends.spark.dialect import Kind
from cqest.backends.spark.scans import Scan, ScanColumn, collect
from cqest.encoding.columns import take
from cqest.encoding.dictionaries import encode, rank_by_bytes
from cqest.model.coded import BranchAnswers, CodedPredicate, CodedQuery
from cqest.model.errors import LimitError
from cqest.model.query import FIELD, Atom, Conjunction, Field, Predicate, Query
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.trees import Tree

_PART = "the sampled rows"
_AS_INTEGERS = dialect.INTEGER_LIKE | dialect.FLOATS


class SparkLoader(Coder[ScanColumn, Values]):
    def __init__(self, spark: Any, query: Query, control: Control, *, ranked: bool) -> None:
        super().__init__(query, control)
        self._spark, self._ranked = spark, ranked
        self._scans: dict[tuple[Tree, Tree | None], Scan] = defaultdict(Scan)

    def load(self) -> Loaded:
        """Raises `LimitError` if the query has to stay in Spark."""
        query, client = self.query, client_of(self._spark, self.control)
        _refuse_what_only_spark_compares(query)
        keys: list[list[ScanColumn]] = [[] for _ in query.variables]
        for branch in query.branches:
            for atom in branch.atoms + branch.absent:
                self._scan(atom).atoms.append(atom)
                for binding, column in zip(atom.bindings, self._keys(atom), strict=True):
                    keys[binding.variable].append(column)
            self._ask_for_values(branch)
        for scan in self._scans.values():
            scan.grouped = bool(scan.columns) and all(atom.grouped for atom in scan.atoms)
        collect(client, self._scans.values())
        for _, members in sharing_classes(query, keys, lambda members: query.variables[members[0]].type):
            if columns := list(dict.fromkeys(column for variable in members for column in keys[variable])):
                data, part = [c.data for c in columns], f"coding {query.variables[members[0]].name}"
                codes = encode(data, rank_by_bytes, self.control, part, by_bytes=True, ranked=self._ranked)
                self._record(members, columns, codes)
        coded = self._coded_query()
        columns = [column for scan in self._scans.values() for column in scan.columns.values()]
        decoder = self._decoder(coded) if query.columns else None
        return self._loaded(coded, decoder, columns)

    def _ask_for_values(self, branch: Conjunction) -> None:
        for variable in (branch.reported[place] for place in self.query.decoded):
            atom, value = binder(branch, variable)
            self._scan(atom).column(value, self.query.variables[variable].type)
        for field in branch.fields:
            self._scan(branch.atoms[field.atom]).column(_exported(field), field.type)
        for atom in branch.atoms:
            if atom.counted and self.query.columns:
                self._scan(atom).ordered = True

    def _scan(self, atom: Atom) -> Scan:
        return self._scans[atom.source, atom.filter]

    def _keys(self, atom: Atom) -> list[ScanColumn]:
        keys = []
        for binding in atom.bindings:
            value, type_ = binding.value, self.query.variables[binding.variable].type
            if type_.this is Kind.NULL:
                value = dialect.cast(value, "tinyint")
            is_integer = type_.this in _AS_INTEGERS or type_.this is Kind.NULL
            keys.append(self._scan(atom).column(value, type_, integer=is_integer))
        return keys

    def _values(self, atom: Atom, value: Tree) -> Values:
        return Values(self._scan(atom).columns[value, False], self._kept(atom))

    def _coded_predicate(self, predicate: Predicate, branch: Conjunction) -> CodedPredicate:
        raise AssertionError("a query with a predicate stays in Spark")

    def _decoder(self, coded: CodedQuery) -> Decoder:
        branches = []
        for branch, own in zip(self.query.branches, coded.branches, strict=True):
            fields = [self._values(branch.atoms[field.atom], _exported(field)) for field in branch.fields]
            branches.append(BranchValues(branch, own, fields, self._representatives(branch, own), ()))
        types = [type_ for _, type_ in self.query.columns]
        schema = client_of(self._spark, self.control).arrow_schema(self.query.columns)
        return Decoder(schema, branches, types, self._spark, self.query.parameters)


@dataclass(frozen=True, eq=False)
class Decoder(decoding.Decoder[Values]):
    """Spark computes the outputs that are more than a field."""

    types: Sequence[exp.DataType]
    spark: Any
    parameters: Mapping[str, object]

    def _columns(self, answers: BranchAnswers, control: Control) -> list[pa.ChunkedArray]:
        source = self.branches[answers.branch]
        taken, outputs = source.taken(answers, control), source.branch.outputs
        plain = {
            i: field for i, output in enumerate(outputs) if (field := source.plain_field(output)) is not None
        }
        columns = {i: taken[at] for i, at in plain.items() if source.branch.fields[at].type == self.types[i]}
        if computed := [i for i in range(len(outputs)) if i not in columns]:
            used = sorted({number for i in computed for number in source.fields_read(outputs[i])})
            lent = {"cq_place": np.arange(len(answers.positions))} | {FIELD.format(i): taken[i] for i in used}
            values = [dialect.as_type(outputs[i], self.types[i]) for i in computed]
            typed = {FIELD.format(i): source.branch.fields[i].type for i in used}
            columns.update(
                zip(computed, self._evaluated(values, pa.table(lent), typed, control), strict=True)
            )
        return [columns[i].cast(field.type) for i, field in enumerate(self.schema)]

    def _evaluated(
        self, values: list[Tree], table: pa.Table, types: Mapping[str, exp.DataType], control: Control
    ) -> list[pa.ChunkedArray]:
        client = client_of(self.spark, control)
        client.parameters, place = self.parameters, trees.column("cq_place")
        typed = [trees.aliased(dialect.as_type(trees.column(n), type_), n) for n, type_ in types.items()]
        named = [trees.aliased(value, f"cq_o{i}") for i, value in enumerate(values)]
        with client.lend(table) as item:
            inputs = trees.from_item(trees.select([place, *typed], [item]), "cq_inputs")
            places, *columns = client.table(trees.select([place, *named], [inputs]), _PART).columns
        order = np.argsort(places.to_numpy())
        return [take(column, order) for column in columns]


def _exported(field: Field) -> Tree:
    return field.value if field.variable is None else dialect.normalized(field.value, field.type)


def _refuse_what_only_spark_compares(query: Query) -> None:
    for predicate in (predicate for branch in query.branches for predicate in branch.all_predicates):
        raise LimitError(f"only Spark can test {predicate.text}")
    for variable in query.variables:
        if variable.type.this not in dialect.ORDERED:
            kind = "collated or padded text" if variable.collated else trees.type_name(variable.type)
            raise LimitError(f"only Spark can compare {variable.name}, which is {kind}")
