"""Conditions as tests on the rows of held tables: simple ones on their ranks, and any other by DuckDB."""

from __future__ import annotations

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pyarrow as pa
from sqlglot import exp

from cqest.arrays.types import Mask
from cqest.backends.duckdb import export
from cqest.backends.duckdb.evaluation import Evaluator, Values
from cqest.backends.duckdb.index.columns import Columns, HeldTable, Ranked
from cqest.backends.duckdb.index.constants import on_scale
from cqest.backends.duckdb.ranking import Equality
from cqest.model import costs
from cqest.model.indexed import AtomRows, Chosen, RowTest, at
from cqest.model.query import ROW, Variable
from cqest.sql import trees
from cqest.sql.trees import Tree

ATOM = "cq_a{}"
"""The alias by which a condition across tables reads an atom."""

_OPPOSITES: dict[type, type] = {exp.EQ: exp.NEQ, exp.LT: exp.GTE, exp.GT: exp.LTE}
_OPPOSITES |= {opposite: kind for kind, opposite in _OPPOSITES.items()}
_MIRRORED: dict[type, type] = {exp.LT: exp.GT, exp.GT: exp.LT, exp.LTE: exp.GTE, exp.GTE: exp.LTE}
_OPERATORS: dict[type, Callable[[Any, Any], Any]] = {
    kind: getattr(operator, name)
    for kind, name in zip(_OPPOSITES, ("eq", "lt", "gt", "ne", "ge", "le"), strict=True)
}
_MOST_SPANS = 8
_LONGEST_PATTERN = 200
_ASKED_ROWS = 1 << 20


@dataclass
class _Within:
    """The rows whose rank is in one of the `spans`, each from its first to before its end."""

    atom: int
    column: Ranked
    spans: list[tuple[int, int]]

    def __call__(self, rows: AtomRows) -> Mask:
        ranks = at(self.column.ranks, rows[self.atom])
        if len(self.spans) > _MOST_SPANS:
            return np.searchsorted(np.array(self.spans, ranks.dtype).ravel(), ranks, "right") & 1 == 1
        masks = [self._in_span(ranks, *span) for span in self.spans]
        return reduce(operator.ior, masks) if masks else np.zeros(len(ranks), np.bool_)

    def _in_span(self, ranks: Any, first: int, end: int) -> Mask:
        if end == first + 1:
            return ranks == first
        if end > self.column.top:
            return ranks >= first
        return ranks < end if first <= (not self.column.has_nulls) else (ranks >= first) & (ranks < end)


Holds = Callable[[AtomRows], Mask]


class Conditions:
    """Those of one conjunction, whose atoms read `tables`."""

    def __init__(self, columns: Columns, tables: Sequence[HeldTable], parameters: Mapping[str, object]):
        self.columns, self.tables, self.parameters = columns, tables, parameters

    def tests(self, condition: Tree, atom: int | None = None) -> list[RowTest]:
        """A row passes them all if the condition is true. It reads `atom` as `ROW`, or else any as `ATOM`."""
        ranges: dict[tuple[int, Ranked], _Within] = {}
        tests, asked = [], []
        for term in trees.terms(condition):
            holds = self._where(term, True, atom)
            if holds is None and (like := self._like(term, atom)):
                tests.append(like)
            elif holds is None:
                asked.append(term)
            elif isinstance(holds, _Within):
                known = ranges.get((holds.atom, holds.column))
                ranges[holds.atom, holds.column] = _both(known, holds) if known else holds
            else:
                tests.append(RowTest(atoms_read(term, atom), holds, costs.ROW_TEST_WORK * len(_read(term))))
        tests += [self._of_range(within) for within in ranges.values() if not _takes_all(within)]
        return tests + ([self._asking(trees.all_of(asked), atom)] if asked else [])

    def _of_range(self, within: _Within) -> RowTest:
        work, before = costs.ROW_TEST_WORK * max(1, len(within.spans)), within.column.before
        if len(within.spans) > 1 or before is None:
            return RowTest((within.atom,), within, work)
        first, end = (int(before[rank]) for rank in (within.spans or [(0, 0)])[0])

        def rows() -> Chosen:
            ordered = self.columns.order(within.column.ranks).rows
            return slice(first, end) if ordered is None else ordered[first:end]

        return RowTest((within.atom,), within, work, end - first, rows)

    def _where(self, tree: Tree, truth: bool, atom: int | None) -> Holds | None:
        """The rows on which the condition is `truth`, and so not NULL. None if it is not simple."""
        tree = trees.unbracketed(tree)
        kind = type(tree)
        if kind in _OPPOSITES:
            return self._compared(tree.this, kind if truth else _OPPOSITES[kind], tree.expression, atom)
        if kind is exp.Not:
            return self._where(tree.this, not truth, atom)
        if kind is exp.And or kind is exp.Or:
            parts = [self._where(term, truth, atom) for term in trees.terms(tree, kind)]
            return _connected(parts, (kind is exp.And) == truth)
        if kind is exp.Between and trees.clauses(tree) == {"this", "low", "high"}:
            column, ends = self._column(tree.this, atom), [(exp.GTE, "low"), (exp.LTE, "high")]
            parts = [self._with_constant(column, k, tree.args[end], truth) for k, end in ends]
            return _connected(parts, truth)
        if kind is exp.In and trees.clauses(tree) == {"this", "expressions"}:
            column = self._column(tree.this, atom)
            return _negated(
                _connected([self._with_constant(column, exp.EQ, m) for m in tree.expressions], False),
                not truth,
            )
        if kind is exp.Is and trees.clauses(tree) == {"this", "expression"}:
            is_not = type(tree.expression) is exp.Not
            return self._is(
                tree.this, tree.expression.this if is_not else tree.expression, truth != is_not, atom
            )
        return None

    def _is(self, tree: Tree, value: Tree, truth: bool, atom: int | None) -> Holds | None:
        if type(value) is exp.Null and (found := self._column(tree, atom)):
            column = self.columns.ranked(self.tables[found[0]], found[1])
            return _Within(found[0], column, [(0, 1)] if truth else _joined([(1, column.top + 1)]))
        if type(value) is exp.Boolean and (holds := self._where(tree, value.this, atom)):
            return holds if truth else lambda rows: ~holds(rows)
        return None

    def _compared(self, left: Tree, kind: type, right: Tree, atom: int | None) -> Holds | None:
        one, other = self._column(left, atom), self._column(right, atom)
        if not one:
            return self._with_constant(other, _MIRRORED.get(kind, kind), left)
        if not other:
            return self._with_constant(one, kind, right)
        sides = [(self.tables[index], trees.column(name, ROW)) for index, name in (one, other)]
        type_, theirs = (table.columns[value.name].type for table, value in sides)
        if type_ != theirs:
            return None
        equality = Equality.INTEGERS if export.fits_integers(type_, verbatim=False) else Equality.BYTES
        coding = self.columns.coding(list(dict.fromkeys(sides)), Variable(one[1], type_), equality)

        def holds(rows: AtomRows) -> Mask:
            codes = [
                at(coding.codes[side], rows[i]) for side, (i, _) in zip(sides, (one, other), strict=True)
            ]
            passes = _OPERATORS[kind](*codes)
            for side, own in zip(sides, codes, strict=True):
                if coding.nulls[side] is not None:
                    passes &= own != coding.size - 1
            return passes

        return holds

    def _with_constant(
        self, found: tuple[int, str] | None, kind: type, constant: Tree, truth: bool = True
    ) -> Holds | None:
        if not found:
            return None
        table, kind = self.tables[found[0]], kind if truth else _OPPOSITES[kind]
        if (value := on_scale(constant, table.columns[found[1]], self.parameters)) is None:
            return None
        column = self.columns.ranked(table, found[1])
        (first, after), end = column.place(value), column.top + 1
        spans: dict[type, list[tuple[int, int]]] = {
            exp.EQ: [(first, after)],
            exp.NEQ: [(1, first), (after, end)],
            exp.LT: [(1, first)],
            exp.LTE: [(1, after)],
            exp.GT: [(after, end)],
            exp.GTE: [(first, end)],
        }
        return _Within(found[0], column, _joined(spans[kind]))

    def _column(self, tree: Tree, atom: int | None) -> tuple[int, str] | None:
        """The atom and the name, if it is a column that has ranks."""
        tree = trees.unbracketed(tree)
        if type(tree) is not exp.Column or not tree.table:
            return None
        index, name = _atom_of(tree, atom), tree.name
        return (index, name) if name in self.tables[index].rankable else None

    def _like(self, tree: Tree, atom: int | None) -> RowTest | None:
        """Arrow's LIKE is DuckDB's, except that it takes a backslash for an escape."""
        found = self._column(tree.this, atom) if type(tree) is exp.Like else None
        if not found or not trees.clauses(tree) <= {"this", "expression", "negate"}:
            return None
        index, table = found[0], self.tables[found[0]]
        pattern = on_scale(tree.expression, table.columns[found[1]], self.parameters)
        if (
            type(pattern) is not str
            or "\\" in pattern
            or not pattern.isprintable()
            or len(pattern) > _LONGEST_PATTERN
        ):
            return None
        values = Values(self.columns.values(table, trees.column(found[1], ROW)), None)
        if values.field.type not in (pa.string(), pa.large_string()):
            return None

        def holds(rows: AtomRows) -> Mask:
            import pyarrow.compute as pc

            own = rows[index]
            texts = values.column.data.array[own] if isinstance(own, slice) else values.at(own)  # type: ignore[union-attr]
            matches = pc.match_like(texts, pattern)
            matches = pc.invert(matches) if tree.args.get("negate") else matches
            return np.require(matches.fill_null(False).to_numpy(), np.bool_, "W")

        return RowTest((index,), holds, costs.PREDICATE_WORK / 2)

    def _asking(self, condition: Tree, atom: int | None) -> RowTest:
        read = {column: f"cq_i{place}" for place, column in enumerate(dict.fromkeys(_read(condition)))}
        inputs = {}
        for column, name in read.items():
            index = _atom_of(column, atom)
            inputs[name] = (
                index,
                partial(self.columns.values, self.tables[index], trees.column(column.name, ROW)),
            )
        renamed = trees.rewritten(
            condition, lambda n: trees.column(read[n]) if type(n) is exp.Column and n in read else None
        )
        verdict = trees.case(renamed, exp.true(), exp.false())
        evaluator, atoms = (
            Evaluator(self.columns.state.evaluating, self.parameters),
            atoms_read(condition, atom),
        )
        atoms = atoms or (0,)
        part = f"a condition on {' and '.join(self.tables[index].name for index in atoms)}"

        def holds(rows: AtomRows) -> Mask:
            listed = {i: _listed(rows[i], self.tables[i].rows) for i in atoms}
            verdicts = [np.empty(0, np.bool_)]
            for first in range(0, len(listed[atoms[0]]), _ASKED_ROWS):
                self.columns.control.check()
                some, given = {i: own[first : first + _ASKED_ROWS] for i, own in listed.items()}, {}
                for name, (index, held) in inputs.items():
                    values = Values(held(), None)
                    given[name] = values, values.at(some[index])
                found = evaluator.evaluate([verdict], given, len(some[atoms[0]]), part, collated=True)
                verdicts.append(found.column(0).cast("bool").to_numpy())
            return np.concatenate(verdicts)

        return RowTest(atoms, holds, costs.PREDICATE_WORK)


def can_test(condition: Tree, table: HeldTable | None = None) -> bool:
    """Whether it reads nothing but constants and held columns of `table`, or inputs if there is none."""
    for node in trees.nodes(condition, (exp.Column, exp.DataType)):
        if type(node) is exp.Column:
            if table and (trees.clauses(node) != {"this", "table"} or node.table != ROW):
                return False
            if table and node.name not in table.columns:
                return False
        elif isinstance(node, trees.QUERIES) or trees.is_verbatim(node) or "subquery" in node.meta:
            return False
    return True


def implied(condition: Tree, atom: int) -> Tree | None:
    """A condition on one atom that holds wherever this one, across atoms, does."""
    condition = trees.unbracketed(condition)
    if atoms_read(condition, None) == (atom,):
        return condition
    kind = type(condition)
    if kind is not exp.And and kind is not exp.Or:
        return None
    parts = [implied(term, atom) for term in trees.terms(condition, kind)]
    known = [part for part in parts if part is not None]
    return trees.connected(kind, known) if known and (kind is exp.And or known == parts) else None


def atoms_read(condition: Tree, atom: int | None) -> tuple[int, ...]:
    return (atom,) if atom is not None else tuple(sorted({_atom_of(c, None) for c in _read(condition)}))


def _read(condition: Tree) -> list[Tree]:
    return [node for node in trees.nodes(condition, (exp.Column,)) if type(node) is exp.Column and node.table]


def _atom_of(column: Tree, atom: int | None) -> int:
    return int(column.table.removeprefix(ATOM.format(""))) if atom is None else atom


def _listed(rows: Chosen, count: int) -> Any:
    return np.arange(*rows.indices(count)) if isinstance(rows, slice) else rows


def _takes_all(within: _Within) -> bool:
    (first, end), *_ = within.spans or [(0, 0)]
    return first <= (not within.column.has_nulls) and end > within.column.top


def _joined(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The same ranks, in rising spans of which none is empty and no two touch."""
    joined: list[tuple[int, int]] = []
    for first, end in sorted(spans):
        if joined and first <= joined[-1][1]:
            joined[-1] = joined[-1][0], max(end, joined[-1][1])
        elif first < end:
            joined.append((first, end))
    return joined


def _both(one: _Within, other: _Within) -> _Within:
    return replace(one, spans=_joined([(max(a, c), min(b, d)) for a, b in one.spans for c, d in other.spans]))


def _negated(holds: Holds | None, negate: bool) -> Holds | None:
    """The other rows that are not NULL."""
    if not negate or not isinstance(holds, _Within):
        return holds
    ends = [1, *(end for span in holds.spans for end in span), holds.column.top + 1]
    return replace(holds, spans=_joined(list(zip(ends[::2], ends[1::2], strict=True))))


def _connected(parts: list[Holds | None], needs_all: bool) -> Holds | None:
    known = [part for part in parts if part is not None]
    if not parts or len(known) < len(parts):
        return None
    ranges = [part for part in known if isinstance(part, _Within)]
    if len(ranges) == len(parts) and len({(part.atom, part.column) for part in ranges}) == 1:
        if needs_all:
            return reduce(_both, ranges)
        return replace(ranges[0], spans=_joined([span for part in ranges for span in part.spans]))
    return lambda rows: reduce(operator.iand if needs_all else operator.ior, (part(rows) for part in known))
