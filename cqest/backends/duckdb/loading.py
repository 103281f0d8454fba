"""From a `Query` to its `CodedQuery`, keeping what is needed to decode samples later."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pyarrow as pa

from cqest.backends.duckdb import carriers
from cqest.backends.duckdb.decoding import BranchValues, Decoder
from cqest.backends.duckdb.dictionaries import Dictionary, Equality, encode
from cqest.backends.duckdb.guest import Guest
from cqest.backends.duckdb.scans import Item, Scan, TooManyRows, plan_scans
from cqest.backends.duckdb.sharing import share
from cqest.backends.duckdb.values import Condition, Evaluator, Representatives, Values
from cqest.model.coded import (
    BranchAnswers,
    CodedAtom,
    CodedBranch,
    CodedPredicate,
    CodedQuery,
    Codes,
)
from cqest.model.query import Atom, Conjunction, Field, Predicate, Query
from cqest.runtime.control import Control


@dataclass(frozen=True, eq=False)
class Loaded:
    """A query's data. It stays valid after its session, and never reads the user's tables again."""

    coded: CodedQuery
    decoder: Decoder | None
    memory: int

    def decode(self, n: int, answers: Sequence[BranchAnswers], control: Control | None = None) -> pa.Table:
        """The `n` rows that `answers` stand for, with the query's own columns."""
        if self.decoder is None:
            raise ValueError("the query was loaded for counting, without its columns")
        return self.decoder.decode(n, answers, control or Control(memory=self.memory))


def load(guest: Guest, query: Query, *, ranked: bool = True) -> Loaded:
    """Unless `ranked`, codes need not follow the order of the values."""
    return _Loader(guest, query, ranked=ranked).load()


class _Loader:
    def __init__(self, guest: Guest, query: Query, *, ranked: bool) -> None:
        self.guest = guest
        self.ranked = ranked
        self.query = query
        # A failed statement would abort the user's transaction, perhaps over a row that joins nothing.
        self.guarded = guest.in_users_transaction and query.joins
        self.scans = plan_scans(query.branches)
        self.items: list[list[Item]] = [[] for _ in query.variables]
        self.equalities: dict[int, Equality] = {}
        self.dictionaries: dict[int, Dictionary] = {}
        self.null_codes: dict[int, int] = {}
        self._kept_rows: dict[tuple[Scan, str | None, frozenset[Item]], Codes] = {}
        self._kept_codes: dict[tuple[int, int], Codes] = {}

    def load(self) -> Loaded:
        for branch in self.query.branches:
            self._ask_for_keys(branch)
        classes = share(self.query, self.items, self.guest.default_collation)
        self.equalities = {variable: equality for equality, members in classes for variable in members}
        for branch in self.query.branches:
            self._ask_for_values(branch)
        held = 0
        for scan in dict.fromkeys(self.scans.values()):
            self._read(scan, held)
            held += scan.nbytes
        for equality, members in classes:
            items = list(dict.fromkeys(item for member in members for item in self.items[member]))
            part = f"coding {self.query.variables[members[0]].name}"
            dictionary = encode(self.guest, items, equality, self.query.parameters, part, ranked=self.ranked)
            self.dictionaries.update(dict.fromkeys(members, dictionary))
        branches = tuple(self._coded_branch(branch) for branch in self.query.branches)
        sizes = tuple(self.dictionaries[variable].size for variable in range(len(self.query.variables)))
        coded = CodedQuery(branches, sizes, self.null_codes)
        return Loaded(coded, self._decoder(coded) if self.query.columns else None, self.guest.control.memory)

    def _read(self, scan: Scan, held: int) -> None:
        try:
            return scan.read(self.guest, self.query.parameters, held, self.guarded)
        except TooManyRows:
            keeps_values = self.query.columns or any(branch.predicates for branch in self.query.branches)
            if keeps_values or any(atom.counted for atom in scan.atoms):
                raise
        # DuckDB's DISTINCT is slower than reading the repeats, so it is kept for when they do not fit.
        scan.drop_repeats()
        scan.read(self.guest, self.query.parameters, held, self.guarded)

    @cached_property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.guest.engine.conn, self.query.parameters)

    def _scan(self, atom: Atom) -> Scan:
        return self.scans[atom.source, atom.filter]

    def _keys(self, atom: Atom) -> list[Item]:
        scan = self._scan(atom)
        return [scan.key(binding.sql, self.query.variables[binding.variable]) for binding in atom.bindings]

    def _ask_for_keys(self, branch: Conjunction) -> None:
        for atom in branch.atoms + branch.absent:
            self._scan(atom).atoms.append(atom)
            for binding, item in zip(atom.bindings, self._keys(atom), strict=True):
                self.items[binding.variable].append(item)
                if not binding.nullable and carriers.holds_union(self.query.variables[binding.variable].type):
                    self._scan(atom).refuse_null_members(binding.sql)

    def _ask_for_values(self, branch: Conjunction) -> None:
        for predicate in branch.predicates:
            for variable in predicate.variables:
                atom, sql = _binder(branch, variable)
                self._scan(branch.atoms[atom]).value(sql)
        for field in branch.fields:
            scan = self._scan(branch.atoms[field.atom])
            scan.value(field.sql)
            if self._is_loose(branch, field):
                scan.ordered = True
        if self.query.columns:
            for counted in (atom for atom in branch.atoms if atom.counted):
                self._scan(counted).ordered = True

    def _kept(self, atom: Atom) -> Codes | None:
        """The rows of the atom's scan that are its own, or None for all."""
        nulls = {
            item: self.dictionaries[binding.variable].nulls[item]
            for binding, item in zip(atom.bindings, self._keys(atom), strict=True)
            if not binding.nullable and item in self.dictionaries[binding.variable].nulls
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
        for binding, item in zip(atom.bindings, self._keys(atom), strict=True):
            dictionary = self.dictionaries[binding.variable]
            codes = dictionary.codes[item]
            if kept is not None:
                key = (id(codes), id(kept))
                if key not in self._kept_codes:
                    self.guest.control.check()
                    self._kept_codes[key] = codes[kept]
                codes = self._kept_codes[key]
            if binding.nullable and item in dictionary.nulls and (codes == dictionary.size - 1).any():
                self.null_codes[binding.variable] = dictionary.size - 1
            columns[binding.variable] = codes
        return CodedAtom(
            atom.name, columns, self._scan(atom).rows if kept is None else len(kept), atom.counted
        )

    def _coded_branch(self, branch: Conjunction) -> CodedBranch:
        atoms = tuple(self._coded_atom(atom) for atom in branch.atoms)
        return CodedBranch(
            atoms,
            branch.head,
            tuple(self._coded_atom(atom) for atom in branch.absent),
            branch.comparisons,
            tuple(self._coded_predicate(predicate, branch, atoms) for predicate in branch.predicates),
            branch.group,
        )

    def _coded_predicate(
        self, predicate: Predicate, branch: Conjunction, atoms: Sequence[CodedAtom]
    ) -> CodedPredicate:
        inputs = []
        for variable in predicate.variables:
            atom, sql = _binder(branch, variable)
            inputs.append(
                (variable, self._values(branch.atoms[atom], sql), self._any_row(atoms[atom], variable))
            )
        holds = Condition(self.evaluator, predicate.sql, predicate.text, inputs)
        return CodedPredicate(predicate.variables, holds, predicate.text)

    def _values(self, atom: Atom, sql: str) -> Values:
        return Values(self._scan(atom).value(sql), self._kept(atom))

    def _any_row(self, atom: CodedAtom, variable: int) -> Representatives:
        return Representatives(atom.columns[variable], self.dictionaries[variable].size)

    def _decoder(self, coded: CodedQuery) -> Decoder:
        casts = ", ".join(f"CAST(NULL AS {type_})" for _, type_ in self.query.columns)
        types = self.guest.bind(f"SELECT {casts}").types
        schema = self.guest.engine.arrow_schema([name for name, _ in self.query.columns], types)
        branches = [
            self._branch_values(branch, coded_branch)
            for branch, coded_branch in zip(self.query.branches, coded.branches, strict=True)
        ]
        return Decoder(schema, types, branches, self.evaluator)

    def _branch_values(self, branch: Conjunction, coded: CodedBranch) -> BranchValues:
        fields = [self._values(branch.atoms[field.atom], field.sql) for field in branch.fields]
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
        return self.equalities[field.variable] is Equality.COLLATED or carriers.is_loose(type_)


def _binder(branch: Conjunction, variable: int) -> tuple[int, str]:
    """The first atom that binds the variable, and its expression."""
    return next(
        (index, binding.sql)
        for index, atom in enumerate(branch.atoms)
        for binding in atom.bindings
        if binding.variable == variable
    )
