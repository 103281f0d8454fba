"""From a `Query` to its `CodedQuery`, keeping what is needed to decode samples later."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
from sqlglot import exp

from cqest.backends.coding import Coder, Loaded, binder
from cqest.backends.decoding import BranchValues
from cqest.backends.duckdb import export
from cqest.backends.duckdb.decoding import Decoder
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.evaluation import Condition, Evaluator, Values
from cqest.backends.duckdb.ranking import Equality, rank
from cqest.backends.duckdb.scan_sharing import plan_scans
from cqest.backends.duckdb.scans import Scan, ScanColumn, TooManyRows
from cqest.backends.duckdb.shared_codes import share_codes
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.dictionaries import encode
from cqest.model.coded import (
    BranchAnswers,
    CodedBranch,
    CodedPredicate,
    CodedQuery,
)
from cqest.model.query import Atom, Conjunction, Field, Predicate, Query
from cqest.sql import trees
from cqest.sql.trees import Tree

_HASHED_COLUMNS = 4


def load(snapshot: Snapshot, query: Query, *, ranked: bool = True, late: bool = False) -> Loaded:
    """Unless `ranked`, codes need not follow the order of the values. `late` allows a `Loaded.fetch`."""
    return Loader(snapshot, query, ranked=ranked, late=late).load()


class Loader(Coder[ScanColumn, Values]):
    def __init__(self, snapshot: Snapshot, query: Query, *, ranked: bool, late: bool) -> None:
        super().__init__(query, snapshot.control)
        self.snapshot = snapshot
        self.ranked = ranked
        # A predicate that failed during the draw would end the snapshot.
        self.late = late and not any(branch.all_predicates for branch in query.branches)
        # A failed statement would abort the user's transaction, perhaps over a row that joins nothing.
        self.guarded = snapshot.in_users_transaction and query.joins
        self.scans = plan_scans(query.branches)
        self.keys: list[list[ScanColumn]] = [[] for _ in query.variables]
        self.equalities: dict[int, Equality] = {}
        self._atom_keys: dict[int, list[ScanColumn]] = {}

    def load(self) -> Loaded:
        for branch in self.query.branches:
            self._ask_for_keys(branch)
        classes = share_codes(self.query, self.keys, self.snapshot.default_collation)
        self.equalities = {variable: equality for equality, members in classes for variable in members}
        for branch in self.query.branches:
            self._ask_for_values(branch)
        self._choose_buckets()
        held = 0
        for scan in dict.fromkeys(self.scans.values()):
            self._read(scan, held)
            held += scan.nbytes
        for equality, members in classes:
            if any(self.keys[variable] for variable in members):
                self._encode(members, equality)
        coded = self._coded_query()
        decoder = self._decoder(coded) if self.query.columns else None
        is_late = self.late and any(scan.bucket for scan in self.scans.values())
        columns = [column for scan in set(self.scans.values()) for column in scan.columns.values()]
        return self._loaded(coded, decoder, columns, self._fetch if is_late else None)

    def _choose_buckets(self) -> None:
        """Narrow columns are the quickest to read twice."""
        fields: dict[Scan, dict[Tree, bool]] = {}
        for branch in self.query.branches:
            for field in branch.fields:
                scan = self._scan(branch.atoms[field.atom])
                is_flat = field.type.this in export.INTEGER_LIKE | export.BYTE_LIKE | export.FLOATS
                if branch.atoms[field.atom].late and scan.output(field.value).is_output and is_flat:
                    fields.setdefault(scan, {})[field.value] = field.type.this in (
                        exp.DType.VARCHAR,
                        exp.DType.BLOB,
                    )
        for scan, is_wide in fields.items():
            if all(atom.counted for atom in scan.atoms):
                values = sorted(is_wide, key=is_wide.__getitem__)
                narrow = [value for value in values if not is_wide[value]][:_HASHED_COLUMNS]
                scan.hashed = (narrow, values) if 0 < len(narrow) < len(values) else (values,)

    def _fetch(self, answers: Sequence[BranchAnswers]) -> None:
        drawn = {scan: [np.empty(0, np.int64)] for scan in self.scans.values() if scan.bucket}
        for part in answers:
            for index, rows in part.rows.items():
                atom = self.query.branches[part.branch].atoms[index]
                if self._scan(atom) in drawn:
                    drawn[self._scan(atom)].append(rows if (kept := self._kept(atom)) is None else kept[rows])
        for scan, parts in drawn.items():
            scan.fetch(self.snapshot, self.query.parameters, np.concatenate(parts), self.guarded)

    def _read(self, scan: Scan, held: int) -> None:
        try:
            return scan.read(self.snapshot, self.query.parameters, held, self.guarded, self.late)
        except TooManyRows:
            if self.query.keeps_values or any(a.counted or a.grouped or a.cap for a in scan.atoms):
                raise
        # DuckDB's DISTINCT is slower than reading the repeats, so it is kept for when they do not fit.
        scan.drop_repeats()
        scan.read(self.snapshot, self.query.parameters, held, self.guarded)

    def _encode(self, variables: list[int], equality: Equality) -> None:
        columns = list(dict.fromkeys(column for variable in variables for column in self.keys[variable]))
        part = f"coding {self.query.variables[variables[0]].name}"
        dictionary = encode(
            [column.data for column in columns],
            partial(rank, self.snapshot, columns, equality, self.query.parameters, part),
            self.snapshot.control,
            part,
            by_bytes=equality is Equality.BYTES,
            ranked=self.ranked,
        )
        self._record(variables, columns, dictionary)

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.snapshot.lasting, self.query.parameters)

    def _scan(self, atom: Atom) -> Scan:
        return self.scans[atom.source, atom.filter]

    def _keys(self, atom: Atom) -> list[ScanColumn]:
        if id(atom) not in self._atom_keys:
            scan, variables = self._scan(atom), self.query.variables
            self._atom_keys[id(atom)] = [scan.key(b.value, variables[b.variable]) for b in atom.bindings]
        return self._atom_keys[id(atom)]

    def _ask_for_keys(self, branch: Conjunction) -> None:
        for atom in branch.atoms + branch.absent:
            self._scan(atom).atoms.append(atom)
            for binding, column in zip(atom.bindings, self._keys(atom), strict=True):
                self.keys[binding.variable].append(column)
                if not binding.nullable and export.holds_union(self.query.variables[binding.variable].type):
                    self._scan(atom).refuse_null_members(binding.value)

    def _ask_for_values(self, branch: Conjunction) -> None:
        tested = [variable for predicate in branch.all_predicates for variable in predicate.variables]
        for variable in (*tested, *(branch.reported[place] for place in self.query.decoded)):
            atom, value = binder(branch, variable)
            self._scan(atom).value(value)
        for field in branch.fields:
            scan = self._scan(branch.atoms[field.atom])
            scan.output(field.value)
            if self._is_loose(branch, field):
                scan.ordered = True
        if self.query.columns:
            for counted in (atom for atom in branch.atoms if atom.counted):
                self._scan(counted).ordered = True

    def _coded_predicate(self, predicate: Predicate, branch: Conjunction) -> CodedPredicate:
        inputs = [(variable, *self._by_code(branch, variable)) for variable in predicate.variables]
        holds = Condition(self.evaluator, predicate.condition, predicate.text, inputs)
        return CodedPredicate(predicate.variables, holds, predicate.text, predicate.narrowed)

    def _values(self, atom: Atom, value: Tree) -> Values:
        return Values(self._scan(atom).columns[value, False], self._kept(atom))

    def _decoder(self, coded: CodedQuery) -> Decoder:
        nulls = [trees.cast(exp.Null(), type_) for _, type_ in self.query.columns]
        types = self.snapshot.bind(write(trees.select(nulls))).types
        schema = self.snapshot.client.arrow_schema([name for name, _ in self.query.columns], types)
        branches = [
            self._branch_values(branch, coded_branch)
            for branch, coded_branch in zip(self.query.branches, coded.branches, strict=True)
        ]
        return Decoder(schema, branches, types, self.evaluator)

    def _branch_values(self, branch: Conjunction, coded: CodedBranch) -> BranchValues[Values]:
        fields = [self._values(branch.atoms[field.atom], field.value) for field in branch.fields]
        loose = [i for i, field in enumerate(branch.fields) if self._is_loose(branch, field)]
        return BranchValues(branch, coded, fields, self._representatives(branch, coded), loose)

    def _is_loose(self, branch: Conjunction, field: Field) -> bool:
        """Whether the field is found by a code that may stand for several values."""
        if field.variable is None or branch.atoms[field.atom].counted:
            return False
        type_ = self.query.variables[field.variable].type
        return self.equalities[field.variable] is Equality.COLLATED or export.has_many_spellings(type_)
