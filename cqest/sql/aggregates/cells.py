"""Turns calls of aggregates into cells."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction

from sqlglot import exp

from cqest.model.aggregation import VALUE, Cell, Kind, Pick
from cqest.sql import trees
from cqest.sql.aggregates.bounds import placeholder
from cqest.sql.aggregates.columns import Columns, Value, each, is_local, is_number
from cqest.sql.blocks import Expr
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.calls import NAMED_ARGUMENTS, call_name
from cqest.sql.syntax.clauses import row_fields
from cqest.sql.trees import Tree

_KINDS: dict[str, Kind] = {"sum": "sum", "avg": "avg", "mean": "avg", "min": "min", "max": "max"}
_QUANTILES = ("median", "quantile", "quantile_disc", "quantile_cont")
_INTERPOLATED_DIGITS = 18


class Cells:
    """`bind` gives an argument its meaning."""

    def __init__(self, columns: Columns, bind: Callable[[Tree], Expr], context: Context) -> None:
        self._columns, self._bind, self._context = columns, bind, context
        self._cells: dict[Cell, int] = {}
        self._rows = Cell("count", columns.passing([]), self._type(trees.count_rows()))

    def read(self, call: Tree) -> Tree:
        """What stands for the call, with any FILTER, once its cells are known."""
        conditions = []
        if type(call) is exp.Filter:
            call, conditions = call.this, [self._bind(call.expression.this)]
        name, arguments = call_name(call), list(call.expressions)
        if type(call.this) not in (str, exp.Identifier) or any(map(_is_unusual, arguments[1:])):
            raise _unsupported(name)
        first = arguments[0] if arguments else exp.Star()
        if type(first) is exp.Order and name in _QUANTILES and len(arguments) == 1:
            first, *arguments[1:] = _within_group(first, name)
        is_distinct = type(first) is exp.Distinct and len(first.expressions) == 1
        first = trees.unbracketed(first.expressions[0] if is_distinct else first)
        if _is_unusual(first) or (is_distinct and name not in ("count", "min", "max")):
            raise _unsupported(f"{name} with DISTINCT, ORDER BY or named arguments")
        if name in ("count", "count_star"):
            return self._add((self._distinct if is_distinct else self._count)(first, conditions))
        if name not in (*_KINDS, *_QUANTILES) or (name in _KINDS and len(arguments) > 1):
            raise _unsupported(name)
        value, present = self._columns.value(self._bind(first)), self._columns.passing(conditions)
        if name in _KINDS:
            return self._add(self._over(_KINDS[name], value, present, name))
        return self._quantiles(name, value, present, arguments[1:])

    def finished(self, copies: dict[int, frozenset[int]]) -> tuple[tuple[Cell, ...], Cell]:
        """The cells, and the count of all the answers, given the columns that stand for each copy."""

        def finished(cell: Cell) -> Cell:
            return replace(cell, present=frozenset().union(*(copies.get(c, {c}) for c in cell.present)))

        return tuple(map(finished, self._cells)), finished(self._rows)

    def _add(self, cell: Cell) -> Tree:
        return placeholder(VALUE, self._cells.setdefault(cell, len(self._cells)))

    def _type(self, call: Tree) -> exp.DataType:
        return self._context.columns(trees.select([call]), "an aggregate of an unfamiliar type")[0].type

    def _count(self, argument: Tree, conditions: list[Expr]) -> Cell:
        if type(argument) is exp.Star and not trees.clauses(argument):
            return replace(self._rows, present=self._columns.passing(conditions))
        bound = self._bind(argument)
        if not is_local(value := self._columns.value(bound)):
            with suppress(Fallback):
                number = self._columns.number(value)
                present = self._columns.passing(conditions).union(*(term.columns for term in number.terms))
                return replace(self._rows, present=present, limits=number.limits)
        present = self._columns.passing([*conditions, Expr(trees.is_not_null(bound.tree))])
        return replace(self._rows, present=present)

    def _distinct(self, argument: Tree, conditions: list[Expr]) -> Cell:
        values = [self._columns.value(self._bind(field)) for field in row_fields(argument)]
        columns = tuple(self._columns.add(value, "a DISTINCT argument", decoded=False) for value in values)
        present = self._columns.passing(conditions).union(columns if len(columns) == 1 else ())
        return Cell("distinct", present, self._rows.type, columns)  # A row is never NULL.

    def _over(self, kind: Kind, value: Value, present: frozenset[int], name: str, *constants: Tree) -> Cell:
        own = self._columns.describe(value).type
        type_ = self._type(trees.call(name, trees.cast(exp.Null(), own), *constants))
        if kind == "sum" and own.this is exp.DType.BOOLEAN:
            value = each(value, lambda tree: trees.cast(tree, self._rows.type))
        elif (kind in ("min", "max") and is_local(value)) or (kind == "quantile" and not is_number(own)):
            column = self._columns.add(value, f"an argument of {name}", decoded=True)
            return Cell(kind, present | {column}, type_, (column,))
        terms, scale, limits = self._columns.number(value)
        columns = tuple(sorted({column for term in terms for column in term.columns}))
        is_linear = all(len(term.columns) == 1 for term in terms)
        if not (is_linear or kind in ("sum", "avg") or (kind == "quantile" and len(terms) == 1)):
            raise Fallback(f"{name} of a product across tables")
        return Cell(kind, present.union(columns), type_, columns, terms, scale, limits)

    def _quantiles(self, name: str, value: Value, present: frozenset[int], constants: list[Tree]) -> Tree:
        (constant,) = map(trees.unbracketed, constants or [exp.Literal.number("0.5")])
        if type(constant) is exp.Anonymous and call_name(constant) == "list_value" and constant.expressions:
            parts = [self._quantiles(name, value, present, [each]) for each in constant.expressions]
            return trees.case(trees.is_not_null(parts[0]), trees.call("list_value", *parts))
        if not constant.is_number or type(constant) is not exp.Literal or "e" in constant.name.lower():
            raise Fallback("a quantile that is not written as a decimal number from 0 to 1")
        own = self._columns.describe(value).type
        is_wide = own.this is exp.DType.DECIMAL and int(own.expressions[0].name) > _INTERPOLATED_DIGITS

        def cell(pick: Pick, name: str) -> Tree:
            found = self._over("quantile", value, present, name, constant)
            return self._add(replace(found, fraction=Fraction(constant.name), pick=pick))

        if name in ("quantile", "quantile_disc"):
            return cell("discrete", "quantile_disc")
        if is_number(own) and not is_wide:
            return cell("between", "quantile_cont")
        if name != "median":
            raise Fallback(f"quantile_cont of {trees.type_name(own)}")
        middle = trees.call("list_value", cell("below", "quantile_disc"), cell("above", "quantile_disc"))
        return trees.call("list_aggregate", middle, exp.Literal.string("median"))


def _is_unusual(argument: Tree) -> bool:
    return isinstance(
        argument, (exp.Order, exp.Distinct, exp.IgnoreNulls, exp.RespectNulls, *NAMED_ARGUMENTS)
    )


def _within_group(order: exp.Order, name: str) -> tuple[Tree, Tree]:
    """`percentile_cont(q) WITHIN GROUP (ORDER BY x)` is read as `quantile_cont(q ORDER BY x)`."""
    if name == "median" or len(order.expressions) > 1 or order.expressions[0].args.get("desc"):
        raise _unsupported(f"{name} in descending order")
    return order.expressions[0].this, order.this


def _unsupported(what: str) -> Fallback:
    return Fallback(f"the aggregate {what}")
