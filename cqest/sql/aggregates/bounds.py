"""Interval arithmetic on expressions over cells, written as SQL."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import NamedTuple

from sqlglot import exp

from cqest.model.aggregation import EXACT, HIGH, LOW, VALUE
from cqest.sql import trees
from cqest.sql.aggregates.columns import as_double, is_number, scale_of
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.calls import call_name
from cqest.sql.trees import Tree

_RISING = ("round", "floor", "ceil", "ceiling")
_MIRRORED = {exp.GT: exp.LT, exp.GTE: exp.LTE}
_BELOW, _ABOVE = (as_double(exp.Literal.string(text)) for text in ("-inf", "inf"))


class Span(NamedTuple):
    """An expression at the estimates, and its least and greatest. For a condition, false < NULL < true."""

    value: Tree
    low: Tree
    high: Tree


def placeholder(name: str, number: int) -> Tree:
    """A column of cqest's own, which binding leaves alone."""
    tree = trees.verbatim(name.format(number))
    tree.meta["placeholder"] = name, number
    return tree


def placeholders(tree: Tree) -> list[tuple[str, int]]:
    return [node.meta["placeholder"] for node in trees.nodes(tree) if "placeholder" in node.meta]


def cells_in(tree: Tree) -> set[int]:
    return {number for name, number in placeholders(tree) if name == VALUE}


class Bounds:
    """The spans are in DOUBLE, over the columns of `over(source)`. Other forms raise `Fallback`.

    They are right if every part is a number, and each quotient a float. With `type_of`, that is checked.
    """

    def __init__(self, estimated: Collection[int], type_of: Callable[[Tree], exp.DataType] | None = None):
        self._estimated, self._type_of = estimated, type_of
        self._steps: list[list[Tree]] = []

    def is_estimated(self, tree: Tree) -> bool:
        return not cells_in(tree).isdisjoint(self._estimated)

    def over(self, source: Tree) -> Tree:
        for step in self._steps:
            source = trees.from_item(trees.select([exp.Star(), *step], [source]), "cq_step")
        return source

    def output(self, tree: Tree) -> Span:
        """In a group whose cells are all certain, both ends are the value, even if that is NaN.

        That is computed in the cells' own types, since 0.1 + 0.2 is not 0.3 in DOUBLE.
        """
        span, cells = self.number(tree), sorted(cells_in(tree).intersection(self._estimated))
        value = span.value
        if cells and "placeholder" not in tree.meta:
            typed = {(VALUE, cell): placeholder(EXACT, cell) for cell in cells}
            own = trees.rewritten(tree, lambda node: typed.get(node.meta.get("placeholder")))
            has_all = trees.all_of(
                trees.any_of([trees.is_not_null(exact), trees.is_null(placeholder(*cell))])
                for cell, exact in typed.items()
            )
            value = trees.case(has_all, as_double(own), value)
        ends = ((placeholder(LOW, cell), placeholder(HIGH, cell)) for cell in cells)
        is_certain = trees.all_of(trees.binary(low, exp.NullSafeEQ, high) for low, high in ends)
        return Span(value, *(trees.case(is_certain, value, end) for end in span[1:]))

    def number(self, tree: Tree) -> Span:
        tree = trees.unbracketed(tree)
        kind, name = type(tree), call_name(tree) if type(tree) is exp.Anonymous else ""
        if (
            self._type_of
            and not tree.is_number
            and not (self.is_estimated(tree) and "placeholder" in tree.meta)
        ):
            type_ = self._type_of(tree)
            if not is_number(type_) or (kind is exp.Div and scale_of(type_) is not None):
                raise Fallback("arithmetic on an aggregate that is not on real numbers")
        if not self.is_estimated(tree):
            return Span(*[as_double(tree)] * 3)
        if "placeholder" in tree.meta:
            return Span(*(placeholder(end, tree.meta["placeholder"][1]) for end in (VALUE, LOW, HIGH)))
        if kind is exp.Neg:
            value, low, high = (exp.Neg(this=exp.Paren(this=end)) for end in self.number(tree.this))
            return Span(value, high, low)
        if kind in (exp.Add, exp.Sub, exp.Mul, exp.Div):
            return self._arithmetic(self.number(tree.this), kind, self.number(tree.expression))
        if kind is exp.Coalesce:
            spans = zip(*map(self.number, [tree.this, *tree.expressions]), strict=True)
            return Span(*(trees.call("coalesce", *ends) for ends in spans))
        if kind is exp.Cast and trees.fold(tree.to.sql()) in ("double", "double precision"):
            return self.number(tree.this)
        if name in _RISING and not any(map(self.is_estimated, rest := tree.expressions[1:])):
            return Span(*(trees.call(name, end, *rest) for end in self.number(tree.expressions[0])))
        if name == "nullif" and not self.is_estimated(tree.expressions[1]):
            inner, null = map(self.number, tree.expressions)
            return self._kept(
                Span(*(trees.call(name, end, null.value) for end in inner)), _may_be(inner, null)
            )
        raise Fallback("an expression over an aggregate that has no interval")

    def condition(self, tree: Tree) -> Span:
        tree = trees.unbracketed(tree)
        kind = type(tree)
        if not self.is_estimated(tree):
            return Span(tree, tree, tree)
        if kind in (exp.And, exp.Or):
            spans = zip(*map(self.condition, trees.terms(tree, kind)), strict=True)
            return Span(*(trees.connected(kind, ends) for ends in spans))
        if kind is exp.Not:
            value, low, high = map(trees.negation, self.condition(tree.this))
            return Span(value, high, low)
        if kind is exp.NEQ:
            return self.condition(trees.negation(exp.EQ(**tree.args)))
        if kind is exp.EQ or (kind is exp.Between and not tree.args.get("symmetric")):
            least, most = (tree.expression,) * 2 if kind is exp.EQ else (tree.args["low"], tree.args["high"])
            sides = trees.binary(least, exp.LTE, tree.this), trees.binary(tree.this, exp.LTE, most)
            return self.condition(trees.all_of(sides))
        if kind not in (exp.LT, exp.LTE, *_MIRRORED):
            raise Fallback("a condition on an aggregate that no interval decides")
        left, right = map(self.output, [tree.this, tree.expression][:: -1 if kind in _MIRRORED else 1])
        pairs = zip((left.value, left.high, left.low), (right.value, right.low, right.high), strict=True)
        return Span(*(trees.binary(a, _MIRRORED.get(kind, kind), b) for a, b in pairs))

    def _arithmetic(self, left: Span, kind: type[exp.Binary], right: Span) -> Span:
        corners = [trees.binary(a, kind, b) for a in left[1:] for b in right[1:]]
        value = trees.binary(left.value, kind, right.value)
        span = Span(value, trees.call("least", *corners), trees.call("greatest", *corners))
        is_unknown: Tree = trees.call("isnan", span.high)  # NaN is the greatest of all.
        if kind is exp.Div:
            is_unknown = trees.any_of([is_unknown, _may_be(right, Span(*[trees.number(0)] * 3))])
        return self._kept(span, is_unknown)

    def _kept(self, span: Span, is_unknown: Tree) -> Span:
        """As columns, so that nested expressions do not grow."""
        ends = span.value, trees.case(is_unknown, _BELOW, span.low), trees.case(is_unknown, _ABOVE, span.high)
        names = [f"cq_{end}_of{len(self._steps)}" for end in Span._fields]
        self._steps.append(list(map(trees.aliased, ends, names)))
        return Span(*map(trees.column, names))


def _may_be(span: Span, constant: Span) -> Tree:
    """Whether an interval that is no point holds the constant."""
    holds = [
        trees.binary(span.low, exp.LTE, constant.value),
        trees.binary(constant.value, exp.LTE, span.high),
    ]
    return trees.all_of([*holds, trees.binary(span.low, exp.LT, span.high)])
