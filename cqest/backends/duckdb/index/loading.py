"""A query's data from the held columns: with its filters applied, or with them left as tests."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from sqlglot import exp

from cqest.arrays.types import Codes, Mask
from cqest.backends.coding import binder
from cqest.backends.duckdb import export
from cqest.backends.duckdb.evaluation import Values
from cqest.backends.duckdb.index.columns import Columns, HeldTable
from cqest.backends.duckdb.index.conditions import ATOM, Conditions, atoms_read, can_test, implied
from cqest.backends.duckdb.loading import Loader
from cqest.backends.duckdb.ranking import Equality
from cqest.backends.duckdb.scans import Scan
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.representatives import Representatives
from cqest.model import costs
from cqest.model.coded import CodedAtom
from cqest.model.indexed import (
    AtomRows,
    IndexedAtom,
    IndexedBranch,
    IndexedJoin,
    IndexedQuery,
    Order,
    RowTest,
    at,
    passing_rows,
)
from cqest.model.query import INPUT, Absence, Atom, Binding, Comparison, Conjunction, Query
from cqest.sql import trees
from cqest.sql.trees import Tree

_FIXED = (exp.Column, exp.DataType, exp.Cast, exp.Paren, exp.Literal, exp.Null, exp.Boolean, exp.Is, exp.Not)
_FIXED_OPERATORS = (exp.Add, exp.Sub, exp.Mul, exp.Neg, exp.And)
_OPERATORS = {"<": exp.LT, "<=": exp.LTE, "<>": exp.NEQ}


def held_tables(columns: Columns, query: Query) -> list[list[HeldTable]] | None:
    """The table of each branch's atoms, absent ones included, if held columns can serve the query."""
    found, size = [], 0
    for branch in query.branches:
        tables = []
        for atom in branch.atoms + branch.absent:
            table = columns.table(atom.source)
            if table is None or atom.fallback or atom.cap is not None:
                return None
            if atom.filter is not None and not can_test(atom.filter, table):
                return None
            if not all(_is_fixed(binding.value, table) for binding in atom.bindings):
                return None
            tables.append(table)
        if not all(_is_fixed(field.value, tables[field.atom]) for field in branch.fields):
            return None
        atoms = zip(tables, branch.atoms + branch.absent, strict=True)
        keys = {(table, binding.value) for table, atom in atoms for binding in atom.bindings}
        size += sum(table.rows for table, _ in keys) * costs.HELD_KEY_BYTES
        size += sum(tables[field.atom].rows for field in branch.fields) * costs.HELD_VALUE_BYTES
        found.append(tables)
    return found if size <= columns.state.room else None


def _is_fixed(value: Tree, table: HeldTable) -> bool:
    """Whether its values may be kept: no function or parameter has a part in them."""
    if (name := trees.stored_column(value)) is not None and name in table.columns:
        return True
    return can_test(value, table) and all(
        type(node) in (*_FIXED, *_FIXED_OPERATORS) and not (type(node) is exp.Literal and "$" in node.this)
        for node in trees.nodes(value, (exp.Column, exp.DataType))
    )


class HeldLoader(Loader):
    """The same codes and decoding as from a scan, but each atom is a choice of rows of a held table."""

    def __init__(
        self, snapshot: Snapshot, query: Query, columns: Columns, tables: Sequence[Sequence[HeldTable]]
    ) -> None:
        super().__init__(snapshot, replace(query, branches=()), ranked=True, late=False)
        self.query, self.columns = query, columns
        self._tables = {table.source: table for own in tables for table in own}
        self._scans = {source: Scan(source, (), rows=table.rows) for source, table in self._tables.items()}
        self._chosen: dict[int, Codes | None] = {}
        self._choices: list[tuple[object, Codes | None]] = []

    def _scan(self, atom: Atom) -> Scan:
        return self._scans[atom.source]

    def _keys(self, atom: Atom) -> list[Any]:
        return [(self._tables[atom.source], binding.value) for binding in atom.bindings]

    def _ask_for_keys(self, branch: Conjunction) -> None:
        for atom in branch.atoms + branch.absent:
            for binding, column in zip(atom.bindings, self._keys(atom), strict=True):
                self.keys[binding.variable].append(column)

    def _ask_for_values(self, branch: Conjunction) -> None:
        """They are read as they are used."""

    def _choose_buckets(self) -> None:
        """All rows are at hand."""

    def _encode(self, variables: list[int], equality: Equality) -> None:
        columns: list[Any] = list(dict.fromkeys(c for variable in variables for c in self.keys[variable]))
        coding = self.columns.coding(columns, self.query.variables[variables[0]], equality)
        for variable in variables:
            self.sizes[variable] = coding.size
            for column in columns:
                self.codes[variable, column] = coding.codes[column]
                if (nulls := coding.nulls[column]) is not None:
                    self.nulls[variable, column] = nulls

    def _values(self, atom: Atom, value: Tree) -> Values:
        return Values(self.columns.values(self._tables[atom.source], value), self._kept(atom))

    def _coded_atom(self, atom: Atom) -> CodedAtom:
        coded = super()._coded_atom(atom)
        is_whole = coded.columns and self._kept(atom) is None
        return replace(coded, kept=self.columns.derived(coded.columns.values())) if is_whole else coded

    def _dropped(self, atom: Atom) -> dict[int, Mask]:
        """The rows in which a variable is NULL and may not be."""
        keys = ((b.variable, column) for b, column in zip(atom.bindings, self._keys(atom), strict=True))
        strict = {binding.variable for binding in atom.bindings if not binding.nullable}
        return {key[0]: self.nulls[key] for key in keys if key[0] in strict and key in self.nulls}

    def _tests(self, conditions: Conditions, index: int, atom: Atom) -> list[RowTest]:
        tests = [] if atom.filter is None else conditions.tests(atom.filter, index)
        for nulls in self._dropped(atom).values():
            tests.append(RowTest((index,), partial(_is_not, nulls, index), costs.ROW_TEST_WORK))
        return tests

    def _kept(self, atom: Atom) -> Codes | None:
        """Aliases with the same rows get the same array."""
        if id(atom) not in self._chosen:
            table = self._tables[atom.source]
            choice = (table, set(map(id, self._dropped(atom).values())), atom.filter)
            known = [rows for earlier, rows in self._choices if earlier == choice]
            if not known:
                tests = self._tests(Conditions(self.columns, [table], self.query.parameters), 0, atom)
                self.columns.control.reserve(costs.CHOSEN_ROW_BYTES * table.rows * bool(tests), atom.name)
                rows: Any = passing_rows(tests, 0, slice(0, table.rows))
                known = [None if isinstance(rows, slice) else rows]
                self._choices.append((choice, known[0]))
            self._chosen[id(atom)] = known[0]
        return self._chosen[id(atom)]


def _is_not(marks: Mask, atom: int, rows: AtomRows) -> Mask:
    return ~at(marks, rows[atom])


def indexed(
    snapshot: Snapshot, query: Query, columns: Columns, tables: Sequence[Sequence[HeldTable]]
) -> IndexedQuery | None:
    """None for a UNION that merges answers, and for sampled keys that have several spellings."""
    if len({branch.group for branch in query.branches}) < len(query.branches):
        return None
    for branch in query.branches:
        keys = (query.variables[f.variable] for f in branch.fields if f.variable is not None)
        if any(key.collated or export.has_many_spellings(key.type) for key in keys):
            return None
        if not all(can_test(predicate.condition) for predicate in branch.all_predicates):
            return None
    parts = [_OnRows(query, branch) for branch in query.branches]
    loader = _WholeTables(snapshot, replace(query, branches=tuple(p.coded for p in parts)), columns, tables)
    loaded = loader.load()
    branches = tuple(map(loader.indexed, parts, tables))
    return IndexedQuery(branches, loaded.coded.sizes, partial(loaded.decode, control=columns.control))


class _OnRows:
    """A branch whose conditions on values read the atoms' rows, so that only `coded` needs codes.

    That spares coding a column for each new constant, as in `a.day + 30 < b.day`.
    """

    def __init__(self, query: Query, branch: Conjunction) -> None:
        self.query, self.written, atoms = query, branch, branch.atoms + branch.absent
        self.uses = Counter(variable for atom in atoms for variable in atom.variables)
        self.head = tuple(v for v in dict.fromkeys(branch.head) if self._is_existential(v))
        needed = {*self.head, *(variable for variable, uses in self.uses.items() if uses > 1)}
        on_rows = list(filter(self._is_on_rows, branch.all_comparisons))
        needed.update(v for c in branch.all_comparisons if c not in on_rows for v in (c.left, c.right))
        self._compared = {variable for c in on_rows for variable in (c.left, c.right)}
        coded = [self._with_only(atom, needed) for atom in atoms]
        self.coded = replace(
            branch,
            atoms=tuple(coded[: len(branch.atoms)]),
            absent=tuple(coded[len(branch.atoms) :]),
            head=self.head,
            comparisons=tuple(c for c in branch.all_comparisons if c not in on_rows),
            predicates=(),
            absences=(),
        )

    def conditions(self, part: Conjunction | Absence) -> list[Tree]:
        def value(node: Tree) -> Tree | None:
            is_input = type(node) is exp.Column and not node.table and node.name in inputs
            return trees.operand(self._value(inputs[node.name])) if is_input else None

        inputs = {INPUT.format(v): v for predicate in part.predicates for v in predicate.variables}
        compared = filter(self._is_on_rows, part.comparisons)
        return [
            *(trees.rewritten(predicate.condition, value) for predicate in part.predicates),
            *(
                trees.binary(self._value(c.left), _OPERATORS[c.operator], self._value(c.right))
                for c in compared
            ),
        ]

    def comparisons(self, part: Conjunction | Absence) -> tuple[Comparison, ...]:
        return tuple(c for c in part.comparisons if not self._is_on_rows(c))

    def _is_existential(self, variable: int) -> bool:
        return any(not atom.counted and variable in atom.variables for atom in self.written.atoms)

    def _is_on_rows(self, comparison: Comparison) -> bool:
        """Not in an absence, where the comparison would not drop the NULLs of an outer atom."""
        sides = (comparison.left, comparison.right)
        bindings = [b for atom in self.written.atoms for b in atom.bindings if b.variable in sides]
        return (
            comparison in self.written.comparisons
            and not any(b.nullable or self.query.variables[b.variable].collated for b in bindings)
            and any(_has_constant(binding) for binding in bindings)
        )

    def _value(self, variable: int) -> Tree:
        atom, value = binder(self.written, variable)
        place = next(i for i, one in enumerate(self.written.atoms + self.written.absent) if one is atom)
        return trees.rewritten(
            value, lambda n: trees.column(n.name, ATOM.format(place)) if trees.stored_column(n) else None
        )

    def _with_only(self, atom: Atom, needed: set[int]) -> Atom:
        dropped = [b for b in atom.bindings if b.variable not in needed]
        strict = [b.value for b in dropped if not b.nullable and b.variable not in self._compared]
        terms = [*filter(None, [atom.filter]), *map(trees.is_not_null, strict)]
        kept = tuple(binding for binding in atom.bindings if binding.variable in needed)
        return (
            replace(atom, bindings=kept, filter=trees.all_of(terms) if terms else None) if dropped else atom
        )


def _has_constant(binding: Binding) -> bool:
    return any(type(node) is exp.Literal for node in trees.nodes(binding.value, (exp.DataType,)))


class _WholeTables(HeldLoader):
    def _kept(self, atom: Atom) -> None:
        return None

    def _any_row(self, atom: CodedAtom, variable: int) -> Representatives:
        return self.columns.representatives(atom.columns[variable], self.sizes[variable])

    def indexed(self, part: _OnRows, tables: Sequence[HeldTable]) -> IndexedBranch:
        atoms, first = part.coded.atoms + part.coded.absent, len(part.coded.atoms)
        conditions = Conditions(self.columns, tables, self.query.parameters)

        def join(members: Iterable[int], source: Conjunction | Absence) -> IndexedJoin:
            own = {index: self._indexed_atom(atoms[index]) for index in members}
            tests = [test for index in own for test in self._tests(conditions, index, atoms[index])]
            for condition in part.conditions(source):
                tests += conditions.tests(condition)
                for index in own.keys() & atoms_read(condition, None):
                    if weaker := implied(condition, index):
                        tests += [t for t in conditions.tests(weaker) if t.work < costs.LOOKUP_WORK]
            return IndexedJoin(own, tuple(tests), part.comparisons(source))

        absences = (join((first + i for i in one.atoms), one) for one in part.written.all_absences)
        return IndexedBranch(join(range(first), part.written), part.head, tuple(absences))

    def _indexed_atom(self, atom: Atom) -> IndexedAtom:
        columns, dropped = self._coded_atom(atom).columns, self._dropped(atom)

        def order(variable: int) -> Order:
            return self.columns.order(columns[variable], dropped.get(variable))

        return IndexedAtom(self._tables[atom.source].rows, atom.counted, columns, order)
