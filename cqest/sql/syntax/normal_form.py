"""Brackets a parsed query so that its text shows how its tree groups it, and the engine can check that."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.fallback import Fallback
from cqest.sql.trees import Tree

# Any other function must be a plain call: sqlglot's own classes would hide its name.
_FUNCTION_SYNTAX = (
    *(exp.Anonymous, exp.Binary, exp.Case, exp.If, exp.Cast, exp.Coalesce),
    *(exp.Columns, exp.Exists, exp.Extract, exp.Try),
)
_JOIN_WORDS = ("on", "using", "method", "side", "kind")


def normal_form(tree: Tree) -> Tree:
    """Operands of operators and of set operations are bracketed, and so are the joins between commas.

    >>> import sqlglot
    >>> normal_form(sqlglot.parse_one("SELECT 1 FROM a, b RIGHT JOIN c ON x + 1 = y OR z")).sql()
    'SELECT 1 FROM a, (b RIGHT JOIN c ON ((x + 1) = y) OR z)'
    """
    kind = type(tree)
    if tree.is_primitive or kind is exp.Column:
        return tree
    if kind is exp.And or kind is exp.Or:
        return trees.connected(kind, [normal_form(term) for term in trees.terms(tree, kind)])
    if kind is exp.Not and type(tree.this) is exp.Is:
        return exp.Is(this=_operand(tree.this.this), expression=exp.Not(this=tree.this.expression))
    if kind is exp.Escape:
        return trees.with_children(tree, normal_form)
    if trees.is_operator(tree):
        return trees.with_children(tree, _operand)
    if isinstance(tree, exp.Func) and not isinstance(tree, _FUNCTION_SYNTAX):
        raise Fallback(f"a call that sqlglot reads as {tree.key.upper()}")
    tree = trees.with_children(tree, normal_form)
    if isinstance(tree, exp.SetOperation):
        continues = type(tree.this) is kind and _operation(tree.this) == _operation(tree)
        left = tree.this if continues else _bracketed(tree.this)
        return trees.changed(tree, this=left, expression=_bracketed(tree.expression))
    if trees.bare_query(inner := trees.bare_query(tree)) is not inner:
        return inner
    if kind is exp.Values and (alias := tree.args.get("alias")):
        values = trees.changed(tree, alias=None, joins=None)
        return exp.Subquery(this=values, alias=alias, joins=tree.args.get("joins"))
    if kind is exp.Join and (tree.this.args.get("joins") or type(tree.this) is exp.Values):
        return trees.changed(tree, this=exp.Subquery(this=tree.this))
    return _with_grouped_joins(tree) if kind is exp.Select and tree.args.get("from_") else tree


def is_comma(join: exp.Join) -> bool:
    return not any(map(join.args.get, _JOIN_WORDS))


def is_bracketed_join(item: Tree) -> bool:
    if type(item) is not exp.Subquery:
        return False
    inner = item.this
    if type(inner) is exp.Subquery:
        return bool(inner.args.get("joins") or inner.args.get("alias")) or is_bracketed_join(inner)
    return isinstance(inner, exp.Table | exp.Lateral)


def joined(first: Tree, joins: list[exp.Join]) -> Tree:
    """One FROM item for a chain of joins."""
    return exp.Subquery(this=trees.changed(first, joins=joins)) if joins else first


def _operand(tree: Tree) -> Tree:
    return trees.operand(normal_form(tree))


def _operation(tree: exp.SetOperation) -> tuple[object, ...]:
    return tree.args.get("distinct"), bool(tree.args.get("by_name"))


def _bracketed(query: Tree) -> Tree:
    return query if type(query) is exp.Subquery else exp.Subquery(this=query)


def _with_grouped_joins(select: exp.Select) -> exp.Select:
    """sqlglot lists commas and joins alike, and hangs them on the first table if FROM comes first."""
    first = select.args["from_"].this
    hung, listed = first.args.get("joins") or [], select.args.get("joins") or []
    commas = sum(map(is_comma, hung + listed))
    if not hung and commas in (0, len(listed)) and type(first) is not exp.Values:
        return select
    first = trees.changed(first, joins=None)
    chains: list[tuple[Tree, list[exp.Join]]] = [
        (_bracketed(first) if type(first) is exp.Values else first, [])
    ]
    for join in hung + listed:
        if is_comma(join):
            chains.append((join.this, []))
        else:
            chains[-1][1].append(join)
    first, joins = chains[0]
    if commas:
        first, joins = joined(first, joins), [exp.Join(this=joined(*chain)) for chain in chains[1:]]
    return trees.changed(select, from_=exp.From(this=first), joins=joins)
