"""What the hints suggest about the atoms of one query."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from functools import cached_property

from sqlglot import exp

from cqest.model.hints import Extent, Hints, Key
from cqest.model.query import POSITION, ROW, Atom, Binding, Query
from cqest.sql import trees
from cqest.sql.trees import Tree

SELECTIVE = 1 / 8
"""A filter that keeps no more than this share is worth applying early. One that is not measured may."""

_DENSE = 4
_QUICK = (
    *(exp.Column, exp.Identifier, exp.Literal, exp.Boolean, exp.Null, exp.Placeholder, exp.Paren, exp.Not),
    *(exp.Connector, exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.Between, exp.In, exp.Is),
)


@dataclass(frozen=True)
class Sizes:
    """`in_transaction`: a statement that fails would cost the user's transaction."""

    query: Query
    hints: Hints
    memory: float
    in_transaction: bool

    @cached_property
    def _extents(self) -> dict[tuple[str, Tree], Extent | None]:
        """By name and source, which rewrites keep. Spans are asked of the integers that join."""
        wanted: dict[tuple[str, Tree], tuple[Atom, list[str]]] = {}
        for branch in self.query.branches:
            uses = Counter(variable for atom in branch.atoms for variable in atom.variables)
            for atom in map(unpadded, branch.atoms + branch.absent):
                joining = (b for b in atom.bindings if uses[b.variable] > 1 and self.is_integer(b.variable))
                _, names = wanted.setdefault((atom.name, atom.source), (atom, []))
                names += () if atom.computes else filter(None, map(column_of, joining))
        return dict(zip(wanted, self.hints.extents(list(wanted.values())), strict=True))

    def is_known(self, atom: Atom) -> bool:
        return self._extents.get((atom.name, atom.source)) is not None

    def rows(self, atom: Atom) -> int:
        """Before its filter; 0 if not known."""
        extent = self._extents.get((atom.name, atom.source))
        return extent.rows if extent else 0

    def scanned_rows(self, atoms: Iterable[Atom]) -> int:
        """The aliases of a self-join share a scan."""
        return sum({(atom.source, atom.filter): self.rows(atom) for atom in atoms}.values())

    def span(self, atom: Atom, variable: int) -> float:
        extent = self._extents.get((atom.name, atom.source))
        name = next(column_of(binding) for binding in atom.bindings if binding.variable == variable)
        return extent.spans.get(name, math.inf) if extent and name else math.inf

    def most_values(self, atom: Atom, variables: Iterable[int]) -> float:
        """An upper bound on the distinct values, and at least 1."""
        return max(1, min(self.rows(atom), math.prod(float(self.span(atom, v)) for v in variables)))

    def is_integer(self, variable: int) -> bool:
        return self.query.variables[variable].type.this in exp.DataType.INTEGER_TYPES

    def is_dense(self, atoms: Collection[Atom], variable: int) -> bool:
        """Whether the values are their own codes, so that the kernels read them at the speed of the scan."""
        binders = [atom for atom in atoms if variable in atom.variables]
        if self.query.variables[variable].type.this in (exp.DType.DATE, exp.DType.ENUM, exp.DType.BOOLEAN):
            return True
        spans = [span for atom in binders if (span := self.span(atom, variable)) < math.inf]
        return self.is_integer(variable) and max(spans, default=0) <= _DENSE * sum(map(self.rows, binders))

    def key(self, atom: Atom, variables: Collection[int] = ()) -> Key:
        """The stored columns among `variables`, under the conditions that are quick to test."""
        bindings = [binding for binding in atom.bindings if binding.variable in variables]
        named = [(binding, name) for binding in bindings if (name := column_of(binding))]
        present = [
            trees.is_not_null(trees.column(name, ROW)) for binding, name in named if not binding.nullable
        ]
        quick = [condition for condition in conditions_of(atom) if atom.computes or _is_quick(condition)]
        return Key(atom.source, (*quick, *present), tuple(name for _, name in named))

    def unmeasured_share(self, atom: Atom) -> float:
        """A guess at what the conditions keep that `key` leaves out."""
        return 1.0 if atom.computes or all(map(_is_quick, conditions_of(atom))) else SELECTIVE

    def may_fail(self, values: Iterable[Tree]) -> bool:
        """Whether the user's transaction could be lost to a row that joins nothing."""
        return self.in_transaction and any(trees.stored_column(value) is None for value in values)


def unpadded(atom: Atom) -> Atom:
    """The table that a LEFT JOIN looks up, in place of the padded atom. It is only for sizes."""
    if atom.padding is None:
        return atom
    stored = {POSITION.format(place): name for place, name in enumerate(atom.padding.columns)}
    bindings = (
        Binding(
            b.variable, trees.column(name, ROW) if (name := stored.get(column_of(b) or "")) else exp.Null()
        )
        for b in atom.bindings
    )
    return Atom(atom.name, atom.padding.table, None, tuple(bindings), atom.counted, atom.fallback)


def is_narrow(type_: exp.DataType) -> bool:
    return type_.this in exp.DataType.NUMERIC_TYPES or type_.this in exp.DataType.TEMPORAL_TYPES


def column_of(binding: Binding) -> str | None:
    """The name of the stored column that the binding reads, as it is or cast."""
    value = trees.unbracketed(binding.value)
    return trees.stored_column(value.this if type(value) is exp.Cast else value)


def conditions_of(atom: Atom) -> list[Tree]:
    return [] if atom.filter is None else trees.terms(atom.filter)


def _is_quick(tree: Tree) -> bool:
    """It only compares columns and constants."""
    if isinstance(tree, _QUICK):
        return all(map(_is_quick, trees.children(tree)))
    return not any(
        isinstance(n, (exp.Column, *trees.QUERIES)) or trees.is_verbatim(n)
        for n in trees.nodes(tree, (exp.DataType,))
    )
