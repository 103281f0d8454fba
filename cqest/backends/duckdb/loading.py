"""From a `Query` to its `CodedQuery`, keeping what is needed to decode samples later."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from cqest.backends.duckdb import export
from cqest.backends.duckdb.decoding import BranchValues, Decoder
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.evaluation import Condition, Evaluator, Values
from cqest.backends.duckdb.ranking import Equality, rank
from cqest.backends.duckdb.reported import ReportedValues
from cqest.backends.duckdb.scans import Scan, ScanColumn, TooManyRows, plan_scans
from cqest.backends.duckdb.shared_codes import share_codes
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.columns import ArrowColumn
from cqest.encoding.dictionaries import encode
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
from cqest.model.query import Absence, Atom, Conjunction, Field, Predicate, Query
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.trees import Tree

_HASHED_COLUMNS = 4


@dataclass(frozen=True, eq=False)
class Loaded:
    """A query's data. It stays valid after its session, and never reads the user's tables again.

    But if there is a `fetch`, it must get the drawn answers once, within the session, before `decode` does.
    `reported` has the values for each place in `Query.decoded`.
    """

    coded: CodedQuery
    decoder: Decoder | None
    memory: int
    nbytes: int
    fetch: Callable[[Sequence[BranchAnswers]], None] | None = None
    reported: Mapping[int, ReportedValues] | None = None

    def decode(self, n: int, answers: Sequence[BranchAnswers], control: Control | None = None) -> pa.Table:
        """The `n` rows that `answers` stand for, with the query's own columns."""
        if self.decoder is None:
            raise ValueError("the query was loaded for counting, without its columns")
        return self.decoder.decode(n, answers, control or Control(memory=self.memory))


def load(snapshot: Snapshot, query: Query, *, ranked: bool = True, late: bool = False) -> Loaded:
    """Unless `ranked`, codes need not follow the order of the values. `late` allows a `Loaded.fetch`."""
    return Loader(snapshot, query, ranked=ranked, late=late).load()


class Loader:
    def __init__(self, snapshot: Snapshot, query: Query, *, ranked: bool, late: bool) -> None:
        self.snapshot = snapshot
        self.ranked = ranked
        # A predicate that failed during the draw would end the snapshot.
        self.late = late and not any(branch.all_predicates for branch in query.branches)
        self.query = query
        # A failed statement would abort the user's transaction, perhaps over a row that joins nothing.
        self.guarded = snapshot.in_users_transaction and query.joins
        self.scans = plan_scans(query.branches)
        self.keys: list[list[ScanColumn]] = [[] for _ in query.variables]
        self.equalities: dict[int, Equality] = {}
        self.sizes = [1] * len(query.variables)
        self.codes: dict[tuple[int, ScanColumn], Codes] = {}
        self.nulls: dict[tuple[int, ScanColumn], NDArray[np.bool_]] = {}
        self.null_codes: dict[int, int] = {}
        self._atom_keys: dict[int, list[ScanColumn]] = {}
        self._kept_rows: dict[tuple[Scan, Tree | None, frozenset[ScanColumn]], Codes] = {}
        self._kept_codes: dict[tuple[int, int], Codes] = {}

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
        branches = tuple(self._coded_branch(branch) for branch in self.query.branches)
        coded = CodedQuery(branches, tuple(self.sizes), self.null_codes)
        decoder = self._decoder(coded) if self.query.columns else None
        is_late = self.late and any(scan.bucket for scan in self.scans.values())
        values = (c.data for scan in set(self.scans.values()) for c in scan.columns.values())
        nbytes = coded.nbytes + sum(
            data.nbytes for data in values if self.query.keeps_values and isinstance(data, ArrowColumn)
        )
        fetch = self._fetch if is_late else None
        reported = {place: self._reported_values(place) for place in self.query.decoded}
        return Loaded(coded, decoder, self.snapshot.control.memory, nbytes, fetch, reported)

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
        for variable in variables:
            self.sizes[variable] = dictionary.size
            for column, codes, nulls in zip(columns, dictionary.codes, dictionary.nulls, strict=True):
                self.codes[variable, column] = codes
                if nulls is not None:
                    self.nulls[variable, column] = nulls

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.snapshot.client.conn, self.query.parameters)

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
                    self.snapshot.control.check()
                    self._kept_codes[key] = codes[kept]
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

    def _coded_predicate(self, predicate: Predicate, branch: Conjunction) -> CodedPredicate:
        inputs = [(variable, *self._by_code(branch, variable)) for variable in predicate.variables]
        holds = Condition(self.evaluator, predicate.condition, predicate.text, inputs)
        return CodedPredicate(predicate.variables, holds, predicate.text, predicate.narrowed)

    def _reported_values(self, place: int) -> ReportedValues:
        return ReportedValues([self._by_code(b, b.reported[place]) for b in self.query.branches])

    def _by_code(self, branch: Conjunction, variable: int) -> tuple[Values, Representatives]:
        atom, value = binder(branch, variable)
        return self._values(atom, value), self._any_row(self._coded_atom(atom), variable)

    def _values(self, atom: Atom, value: Tree) -> Values:
        return Values(self._scan(atom).columns[value, False], self._kept(atom))

    def _any_row(self, atom: CodedAtom, variable: int) -> Representatives:
        return Representatives(atom.columns[variable], self.sizes[variable])

    def _decoder(self, coded: CodedQuery) -> Decoder:
        nulls = [trees.cast(exp.Null(), type_) for _, type_ in self.query.columns]
        types = self.snapshot.bind(write(trees.select(nulls))).types
        schema = self.snapshot.client.arrow_schema([name for name, _ in self.query.columns], types)
        branches = [
            self._branch_values(branch, coded_branch)
            for branch, coded_branch in zip(self.query.branches, coded.branches, strict=True)
        ]
        return Decoder(schema, types, branches, self.evaluator)

    def _branch_values(self, branch: Conjunction, coded: CodedBranch) -> BranchValues:
        fields = [self._values(branch.atoms[field.atom], field.value) for field in branch.fields]
        representatives = {
            i: self._any_row(coded.atoms[field.atom], field.variable)
            for i, field in enumerate(branch.fields)
            if field.variable is not None
        }
        loose = [i for i, field in enumerate(branch.fields) if self._is_loose(branch, field)]
        return BranchValues(branch, coded, fields, representatives, loose)

    def _is_loose(self, branch: Conjunction, field: Field) -> bool:
        """Whether the field is found by a code that may stand for several values."""
        if field.variable is None or branch.atoms[field.atom].counted:
            return False
        type_ = self.query.variables[field.variable].type
        return self.equalities[field.variable] is Equality.COLLATED or export.has_many_spellings(type_)


def binder(branch: Conjunction, variable: int) -> tuple[Atom, Tree]:
    """The first atom that binds the variable, and its expression."""
    return next(
        (atom, binding.value)
        for atom in branch.atoms + branch.absent
        for binding in atom.bindings
        if binding.variable == variable
    )
