"""Recognises the spellings of "these two lists share an element" and "this list has this value"."""

from __future__ import annotations

from typing import NamedTuple

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.syntax.calls import arguments_of, call_name
from cqest.sql.syntax.clauses import names_in, path_of
from cqest.sql.trees import Tree

_OVERLAPS = ("list_has_any", "array_has_any")
_CONTAINS = ("list_contains", "list_has", "array_contains", "array_has", "contains")


class ListTest(NamedTuple):
    """`members` has an element that equals `other` or, if that is a list too, one of its elements."""

    members: Tree
    other: Tree
    other_is_list: bool

    def as_call(self) -> Tree:
        return trees.call((_OVERLAPS if self.other_is_list else _CONTAINS)[0], self.members, self.other)


def list_test(tree: Tree) -> ListTest | None:
    """The test that a call or an operator makes, if its operands are lists: `contains` takes text too."""
    kind = type(tree)
    if len(operands := arguments_of(tree, *_OVERLAPS, *_CONTAINS)) == 2:
        return ListTest(operands[0], operands[1], call_name(tree) in _OVERLAPS)
    if kind is exp.GT and tree.expression == trees.number(0):
        measured = arguments_of(tree.this, "len", "length", "array_length")
        operands = (
            arguments_of(measured[0], "list_intersect", "array_intersect") if len(measured) == 1 else []
        )
        return ListTest(operands[0], operands[1], True) if len(operands) == 2 else None
    if kind is exp.ArrayOverlaps:
        return ListTest(tree.this, tree.expression, True)
    if kind is exp.EQ and type(tree.expression) is exp.Any:
        members = trees.unbracketed(tree.expression.this)
        return None if isinstance(members, trees.QUERIES) else ListTest(members, tree.this, False)
    return None


def unnested_test(tree: Tree) -> ListTest | None:
    """The test that an unbound EXISTS or IN makes, if its subquery only equates the elements of lists."""
    is_in = type(tree) is exp.In and trees.clauses(tree) == {"this", "query"}
    if not is_in and type(tree) is not exp.Exists:
        return None
    query = trees.bare_query(tree.args["query"] if is_in else tree.this)
    if type(query) is not exp.Select or trees.clauses(query) - {"expressions", "from_", "joins", "where"}:
        return None
    outputs, joins = [output.unalias() for output in query.expressions], query.args.get("joins") or []
    if is_in and len(outputs) == 1 and trees.clauses(query) == {"expressions"}:
        members = _unnested(outputs[0])
        return members and ListTest(members, tree.this, False)
    items = [clause.this for clause in (query.args.get("from_"), *joins) if clause]
    lists = [_unnested(item.this) for item in items if trees.clauses(item) <= {"this", "alias"}]
    if not 0 < len(items) == len(lists) < 3 or not all(lists):
        return None
    if any(type(output) not in (exp.Literal, exp.Star, exp.Column) for output in outputs):
        return None
    if any(trees.clauses(j) - {"this", "on", "kind"} or j.kind not in ("", "INNER", "CROSS") for j in joins):
        return None
    tests = [join.args["on"] for join in joins if join.args.get("on")]
    tests += [query.args["where"].this] if query.args.get("where") else []
    if is_in:
        is_plain = len(items) == len(outputs) == 1 and not tests and _is_element(outputs[0], items[0])
        return ListTest(lists[0], tree.this, False) if is_plain else None
    if len(tests) != 1:
        return None
    equality = trees.unbracketed(tests[0])
    if len(items) == 1 and (inner := unnested_test(equality)):
        is_overlap = not inner.other_is_list and _is_element(inner.other, items[0])
        return (
            ListTest(lists[0], inner.members, True)
            if is_overlap and not _reads(inner.members, items[0])
            else None
        )
    if type(equality) is not exp.EQ:
        return None
    for one, other in ((equality.this, equality.expression), (equality.expression, equality.this)):
        if _is_element(one, items[0]) and (len(items) == 1 or _is_element(other, items[1])):
            other = lists[1] if len(items) > 1 else other
            return None if _reads(other, items[0]) else ListTest(lists[0], other, len(items) > 1)
    return None


def _unnested(call: Tree) -> Tree | None:
    return members[0] if len(members := arguments_of(call, "unnest")) == 1 else None


def _element_name(item: Tree) -> tuple[str, str]:
    return trees.fold(item.alias or "unnest"), trees.fold((item.alias_column_names or ["unnest"])[0])


def _is_element(value: Tree, item: Tree) -> bool:
    if type(value) is not exp.Column or value.is_star:
        return False
    name = _element_name(item)
    return tuple(map(trees.fold, path_of(value))) in (name, name[1:])


def _reads(value: Tree, item: Tree) -> bool:
    names = names_in(value)
    return names is None or not names.isdisjoint(_element_name(item))
