"""Finds the columns, each of one table, that a query's keys and aggregates are made of."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from sqlglot import exp

from cqest.model.aggregation import Polynomial, Term
from cqest.sql import trees
from cqest.sql.blocks import Block, Column, Condition, Expr, Withheld, conditions_in
from cqest.sql.catalog import ColumnInfo
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.limits import MAX_BRANCHES
from cqest.sql.trees import Tree

_T = exp.DType
_FLOATS = (_T.FLOAT, _T.DOUBLE)
_MAGNITUDES = {_T.TINYINT: 2**7, _T.SMALLINT: 2**15, _T.INT: 2**31, _T.BIGINT: 2**63, _T.INT128: 2**127}
_MAGNITUDES |= {_T.UTINYINT: 2**8, _T.USMALLINT: 2**16, _T.UINT: 2**32, _T.UBIGINT: 2**64}
_UNSIGNED = (_T.UTINYINT, _T.USMALLINT, _T.UINT, _T.UBIGINT)
_MOST_TERMS = 32
_NOT_PRODUCTS = "an argument across tables that is no sum of products"

Value = tuple[Expr, ...]
"""An expression, as it reads in each block."""


class Number(NamedTuple):
    """As in `Cell`."""

    terms: Polynomial
    scale: int | None
    limits: tuple[tuple[Polynomial, float], ...] = ()


def is_number(type_: exp.DataType) -> bool:
    return type_.this in _MAGNITUDES or type_.this in (*_FLOATS, _T.DECIMAL)


def scale_of(type_: exp.DataType) -> int | None:
    return None if type_.this in _FLOATS else int(type_.expressions[1].name) if type_.expressions else 0


class Columns:
    """The columns that the blocks report. A FILTER across tables gets its own copy of the blocks."""

    def __init__(self, blocks: Sequence[Block], context: Context) -> None:
        self._blocks, self._context = blocks, context
        self._columns: list[tuple[Column, ...]] = []
        self._copies: dict[tuple[Value, ...], int] = {}
        self.decoded: set[int] = set()
        self.scales: dict[int, int | None] = {}

    def value(self, expr: Expr) -> Value:
        def equal(value: Expr | Withheld) -> Expr | Withheld:
            return value.equal if isinstance(value, Withheld) and value.equal else value

        return tuple(expr.substitute({c: equal(v) for c, v in b.values.items()}) for b in self._blocks)

    def describe(self, value: Value) -> ColumnInfo:
        first, *others = map(self._context.describe, dict.fromkeys(value))
        if any(other[1:] != first[1:] for other in others):
            raise Fallback("a value whose type differs between the branches of the join")
        return first

    def add(self, value: Value, what: str, *, decoded: bool, anew: bool = False) -> int:
        """The column's place. If it is `decoded`, any of its equal values must stand for the others."""
        if not is_local(value):
            raise Fallback(f"{what} that reads several tables")
        info = self.describe(value)
        if decoded and not info.exact and info.type.this not in _FLOATS:
            raise Fallback(f"{what} whose equal values can differ, as under a collation")
        pairs = zip(value, self._blocks, strict=True)
        columns = tuple(self._context.column_of(expr, block.tables[0]) for expr, block in pairs)
        if anew or columns not in self._columns:
            self._columns.append(columns)
        place = len(self._columns) - 1 if anew else self._columns.index(columns)
        if decoded:
            self.decoded.add(place)
        return place

    def passing(self, conditions: Sequence[Expr]) -> frozenset[int]:
        """The columns that are not NULL where the conditions hold. Each copy is one of them, from -1 down."""
        parts = [self.value(Expr(term)) for expr in conditions for term in trees.terms(expr.tree)]
        flags = [each(part, lambda tree: trees.case(tree, exp.true())) for part in parts if is_local(part)]
        across = tuple(part for part in parts if not is_local(part))
        copy = self._copies.setdefault(across, -1 - len(self._copies))
        return frozenset([copy, *(self.add(flag, "a FILTER", decoded=False) for flag in flags)])

    def number(self, value: Value) -> Number:
        """Safe as the value is NULL just if one of its columns is, and no part passes its limit."""
        type_ = self.describe(value).type
        if not is_number(type_):
            raise Fallback(f"arithmetic on {trees.type_name(type_)}")
        scale = scale_of(type_)
        if is_local(value):
            place = self.add(value, "a number", decoded=True)
            self.scales[place] = scale
            return Number((Term(1, (place,)),), scale)
        kind = type(value[0].tree)
        if kind not in (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Neg) or {type(e.tree) for e in value} != {
            kind
        }:
            raise Fallback(_NOT_PRODUCTS)
        if type_.this is _T.FLOAT or (type_.this in _UNSIGNED and kind in (exp.Sub, exp.Neg)):
            raise Fallback(f"arithmetic across tables in {trees.type_name(type_)}")
        left = self.number(each(value, lambda tree: tree.this))
        if kind is exp.Neg:
            return left._replace(terms=_negated(left.terms), limits=_limited(left, left.terms, type_))
        other = each(value, lambda tree: tree.expression)
        if kind is exp.Div and (scale is not None or not is_local(other)):
            raise Fallback(_NOT_PRODUCTS)
        right = self.number(each(other, _inverse) if kind is exp.Div else other)
        scales = (left.scale or 0, right.scale or 0)
        if kind in (exp.Add, exp.Sub):
            terms, kept = (
                left.terms + (right.terms if kind is exp.Add else _negated(right.terms)),
                max(scales),
            )
        else:
            terms = tuple(
                Term(a.sign * b.sign, a.columns + b.columns) for a in left.terms for b in right.terms
            )
            kept = sum(scales)
        if len(terms) > _MOST_TERMS or scale not in (None, kept):
            raise Fallback(_NOT_PRODUCTS)
        return Number(terms, scale, _limited(left, terms, type_) + right.limits)

    def blocks(self) -> tuple[list[Block], dict[int, frozenset[int]]]:
        """The blocks with their copies, and the columns that stand for each copy."""
        if len(self._copies) > 1 and len(self._copies) * len(self._blocks) > MAX_BRANCHES:
            raise Fallback(f"FILTER clauses that make more than {MAX_BRANCHES} branches")
        marked = list(self._copies.values()) if len(self._copies) > 1 else []
        blocks = []
        for across, copy in self._copies.items():
            marks = [Expr(trees.case(exp.Boolean(this=other == copy), exp.true())) for other in marked]
            for index, block in enumerate(self._blocks):
                added: list[Condition] = [c for part in across for c in conditions_in(part[index].tree)]
                reported = [columns[index] for columns in self._columns]
                reported += [self._context.column_of(mark, block.tables[0]) for mark in marks]
                group = block.group and (block.group, copy)
                conditions = (*block.conditions, *added)
                blocks.append(replace(block, conditions=conditions, reported=tuple(reported), group=group))
        places = {copy: frozenset([len(self._columns) + at]) for at, copy in enumerate(marked)}
        return blocks, {copy: places.get(copy, frozenset()) for copy in self._copies.values()}


def is_local(value: Value) -> bool:
    return all(len(expr.tables) < 2 for expr in value)


def each(value: Value, change: Callable[[Tree], Tree]) -> Value:
    return tuple(Expr(change(expr.tree)) for expr in value)


def as_double(tree: Tree) -> Tree:
    return trees.cast(tree, exp.DataType(this=_T.DOUBLE))


def _inverse(divisor: Tree) -> Tree:
    return trees.binary(trees.number(1), exp.Div, as_double(divisor))


def _negated(terms: Polynomial) -> Polynomial:
    return tuple(Term(-sign, columns) for sign, columns in terms)


def _limited(operand: Number, terms: Polynomial, type_: exp.DataType) -> tuple[tuple[Polynomial, float], ...]:
    if type_.this in _FLOATS:
        return (*operand.limits, (terms, sys.float_info.max))
    digits = int(type_.expressions[0].name) - (scale_of(type_) or 0) if type_.expressions else 0
    return (*operand.limits, (terms, float(_MAGNITUDES.get(type_.this) or 10**digits)))
