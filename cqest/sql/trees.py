"""Builds and reads sqlglot trees, for any engine.

Trees share their subtrees and outlive calls, so none is ever changed, and no node's `parent` is read.
Calls are `exp.Anonymous`, which sqlglot prints as they are. Operands are bracketed as they are put together.
"""

from __future__ import annotations

import string
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any

from sqlglot import exp

from cqest.model.query import ROW

Tree = Any
"""An `exp.Expr`. Its arguments have no static types."""

QUERIES = (exp.Select, exp.SetOperation, exp.Subquery, exp.Values)
_OPERATORS = (exp.Binary, exp.Not, exp.Neg, exp.BitwiseNot, exp.Between, exp.In, exp.AtTimeZone)
_NO_OPERATORS = (exp.Dot, exp.PropertyEQ, exp.Kwarg)
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)


def verbatim(text: str) -> exp.Var:
    """SQL that is printed as it is. Unlike a plain `Var`, it is compared with its case."""
    return exp.Var(this=exp.Literal(this=text, is_string=False))


def fold(name: str) -> str:
    """A name as it is compared: only the case of ASCII letters is ignored."""
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def is_verbatim(tree: Tree) -> bool:
    return type(tree) is exp.Var and type(tree.this) is exp.Literal


def number(value: int) -> Tree:
    literal = exp.Literal(this=str(value), is_string=False)
    return literal if value >= 0 else exp.Paren(this=literal)


def quoted(name: str) -> exp.Identifier:
    return exp.Identifier(this=name, quoted=True)


def column(name: str, table: str | None = None) -> exp.Column:
    """`table` is an alias of cqest's own."""
    return exp.Column(this=quoted(name), table=exp.Identifier(this=table) if table else None)


def stored_column(tree: Tree) -> str | None:
    """The name of the column, if the tree is nothing but a column of `ROW`."""
    return tree.name if type(tree) is exp.Column and tree.table == ROW else None


def call(name: str, *arguments: Tree) -> exp.Anonymous:
    return exp.Anonymous(this=name, expressions=list(arguments))


def count_rows() -> exp.Anonymous:
    return call("count", exp.Star())


def named_type(spelling: str) -> exp.DataType:
    """A type that is printed as `spelling`."""
    return exp.DataType(this=exp.DType.USERDEFINED, kind=verbatim(spelling))


def cast(value: Tree, type_: exp.DataType, kind: type[exp.Cast] = exp.Cast) -> exp.Cast:
    """A back end's types carry its own name for them, in `meta["named"]`."""
    return kind(this=value, to=type_.meta.get("named", type_))


def kinds_in(type_: exp.DataType) -> set[exp.DType]:
    """The type's own kind, and those of its members at any depth."""
    members = [member for member in type_.expressions if isinstance(member, exp.DataType)]
    return {type_.this}.union(*map(kinds_in, members))


def type_name(type_: exp.DataType) -> str:
    return type_.meta["named"].args["kind"].name if "named" in type_.meta else type_.sql()


def is_operator(tree: Tree) -> bool:
    return isinstance(tree, _OPERATORS) and not isinstance(tree, _NO_OPERATORS)


def operand(tree: Tree) -> Tree:
    return exp.Paren(this=tree) if is_operator(tree) else tree


def unbracketed(tree: Tree) -> Tree:
    while type(tree) is exp.Paren:
        tree = tree.this
    return tree


def bare_query(query: Tree) -> Tree:
    """The query in a pair of brackets that has no alias and no clause, or else `query` itself."""
    return query.this if type(query) is exp.Subquery and clauses(query) == {"this"} else query


def binary(left: Tree, kind: type[exp.Binary], right: Tree) -> Tree:
    return kind(this=operand(left), expression=operand(right))


def negation(condition: Tree) -> exp.Not:
    return exp.Not(this=operand(condition))


def is_null(value: Tree) -> exp.Is:
    return exp.Is(this=operand(value), expression=exp.Null())


def is_not_null(value: Tree) -> exp.Is:
    return exp.Is(this=operand(value), expression=exp.Not(this=exp.Null()))


def is_true(condition: Tree) -> exp.Is:
    return exp.Is(this=operand(condition), expression=exp.true())


def is_not_true(condition: Tree) -> exp.Is:
    return exp.Is(this=operand(condition), expression=exp.Not(this=exp.true()))


def case(condition: Tree, then: Tree, otherwise: Tree | None = None) -> exp.Case:
    return exp.Case(ifs=[exp.If(this=condition, true=then)], default=otherwise)


def all_of(conditions: Iterable[Tree]) -> Tree:
    return connected(exp.And, list(conditions) or [exp.true()])


def any_of(conditions: Iterable[Tree]) -> Tree:
    return connected(exp.Or, list(conditions) or [exp.false()])


def connected(kind: type[exp.Connector], conditions: Sequence[Tree]) -> Tree:
    """A chain of AND or OR. Its tree is balanced, so that recursion over a long one stays shallow."""
    level = list(conditions) if len(conditions) == 1 else list(map(operand, conditions))
    while len(level) > 1:
        pairs = [kind(this=a, expression=b) for a, b in zip(level[::2], level[1::2], strict=False)]
        level = pairs + level[2 * len(pairs) :]
    return level[0]


def terms(condition: Tree, kind: type[exp.Connector] = exp.And) -> list[Tree]:
    """The operands of a chain of AND or OR, through any brackets."""
    found, pending = [], [condition]
    while pending:
        tree = unbracketed(pending.pop())
        if type(tree) is kind:
            pending += (tree.expression, tree.this)
        else:
            found.append(tree)
    return found


def with_terms(chain: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """A chain of AND or OR over `change(term)` for each term. It is `chain` itself if none has changed."""
    old = terms(chain, type(chain))
    new = list(map(change, old))
    return chain if all(a is b for a, b in zip(old, new, strict=True)) else connected(type(chain), new)


def aliased(value: Tree, name: str) -> exp.Alias:
    return exp.Alias(this=value, alias=quoted(name))


def from_item(source: Tree, alias: str, columns: Sequence[str] = ()) -> Tree:
    """A table, a call or a query under a new alias. `columns` names its columns by position."""
    name = exp.TableAlias(this=exp.Identifier(this=alias), columns=list(map(quoted, columns)))
    if isinstance(source, exp.Table | exp.Subquery):
        return changed(source, alias=name)
    return (exp.Table if isinstance(source, exp.Anonymous) else exp.Subquery)(this=source, alias=name)


def select(
    outputs: Iterable[Tree],
    items: Iterable[Tree] = (),
    where: Tree | None = None,
    *,
    distinct: bool = False,
    group: Iterable[Tree] = (),
    order: Iterable[Tree] = (),
    limit: int | None = None,
) -> exp.Select:
    """An item after the first may be an `exp.Join`; any other follows a comma."""
    first, *rest = list(items) or [None]
    keys, order = list(group), list(order)
    return exp.Select(
        expressions=list(outputs),
        distinct=exp.Distinct() if distinct else None,
        from_=None if first is None else exp.From(this=first),
        joins=[item if type(item) is exp.Join else exp.Join(this=item) for item in rest],
        where=None if where is None else exp.Where(this=where),
        group=exp.Group(expressions=keys) if keys else None,
        order=exp.Order(expressions=order) if order else None,
        limit=None if limit is None else exp.Limit(expression=number(limit)),
    )


def union_all(queries: Iterable[Tree]) -> Tree:
    return reduce(lambda left, right: exp.Union(this=left, expression=right, distinct=False), queries)


def select_all(*items: Tree) -> exp.Select:
    return select([exp.Star()], items)


def changed(tree: Tree, **arguments: Any) -> Tree:
    """A node like `tree`, with its `meta`, but for these arguments."""
    new = type(tree)(**{**tree.args, **arguments})
    if meta := tree.meta:
        new.meta.update(meta)
    return new


def clauses(tree: Tree) -> set[str]:
    """The names of the arguments that a node has."""
    return {name for name, value in tree.args.items() if value}


def children(tree: Tree) -> list[Tree]:
    found = []
    for value in tree.args.values():
        if isinstance(value, exp.Expr):
            found.append(value)
        elif value and type(value) is list:
            found += [member for member in value if isinstance(member, exp.Expr)]
    return found


def nodes(tree: Tree, stop: tuple[type, ...] = ()) -> list[Tree]:
    """The tree's nodes level by level, without what lies below a node of a class in `stop`."""
    found = [tree]
    for node in found:
        if not node.is_primitive and not isinstance(node, stop):
            found += children(node)
    return found


def rewritten(tree: Tree, replace: Callable[[Tree], Tree | None]) -> Tree:
    """The tree with `replace(node)` in place of each outermost node for which that is not None."""
    replacement = replace(tree)
    return (
        with_children(tree, lambda child: rewritten(child, replace)) if replacement is None else replacement
    )


def with_children(tree: Tree, change: Callable[[Tree], Tree]) -> Tree:
    """The node over `change(child)` for each child. It is `tree` itself if none has changed."""
    if tree.is_primitive:
        return tree
    changes: dict[str, Any] = {}
    for name, value in tree.args.items():
        if type(value) is list:
            members = [change(member) if isinstance(member, exp.Expr) else member for member in value]
            if any(new is not old for new, old in zip(members, value, strict=True)):
                changes[name] = members
        elif isinstance(value, exp.Expr) and (new := change(value)) is not value:
            changes[name] = new
    return changed(tree, **changes) if changes else tree
