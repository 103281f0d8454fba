"""Where Spark gives a tree another meaning than `cqest.sql` does, this respells it or leaves it to Spark."""

from __future__ import annotations

from collections.abc import Callable, Collection

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.catalog import Effect
from cqest.sql.syntax.calls import Calls, call_name
from cqest.sql.syntax.clauses import from_items
from cqest.sql.syntax.normal_form import is_bracketed_join
from cqest.sql.trees import Tree

_COMPARISONS = (exp.EQ, exp.NEQ, exp.LT, exp.LTE, exp.GT, exp.GTE, exp.NullSafeEQ, exp.NullSafeNEQ, exp.In)
_FAMILIAR = frozenset(
    {exp.Select, exp.Subquery, exp.Union, exp.Except, exp.Intersect, exp.With, exp.CTE, exp.Values}
    | {exp.From, exp.Join, exp.Table, exp.TableAlias, exp.Lateral, exp.Where, exp.Group, exp.Having}
    | {exp.Order, exp.Ordered, exp.Limit, exp.Offset, exp.Distinct, exp.Rollup, exp.Cube, exp.GroupingSets}
    | {exp.Column, exp.Identifier, exp.Star, exp.Alias, exp.Dot, exp.Bracket, exp.Tuple, exp.Paren, exp.Var}
    | {exp.Literal, exp.Boolean, exp.Null, exp.Cast, exp.TryCast, exp.DataType, exp.Case, exp.If}
    | {exp.And, exp.Or, exp.Not, exp.Is, exp.Between, exp.Exists, exp.Like, exp.ILike, exp.RegexpLike}
    | {exp.Escape, exp.Any, exp.Add, exp.Sub, exp.Mul, exp.Div, exp.Mod, exp.Neg, exp.DPipe, exp.Extract}
    | {exp.BitwiseAnd, exp.BitwiseOr, exp.BitwiseXor, exp.BitwiseNot, exp.Anonymous, exp.Lambda, exp.Filter}
    | {exp.Window, exp.WindowSpec, exp.IgnoreNulls, exp.RespectNulls, exp.WithinGroup, *_COMPARISONS}
)
_TAKE_ROWS = (*_COMPARISONS, exp.Distinct, exp.Values, exp.Rollup, exp.Cube, exp.GroupingSets)
_UNFAMILIAR_CALLS = frozenset({"window", "session_window", "collate", "identifier", "row", "unnest"})


def with_group_keys(tree: Tree, calls: Calls) -> Tree:
    """GROUP BY ALL by positions, since in Spark a constant is a key too. The referee checks the result."""
    tree = trees.with_children(tree, lambda child: with_group_keys(child, calls))
    group = tree.args.get("group") if type(tree) is exp.Select else None
    if not group or trees.clauses(group) != {"all"}:
        return tree
    places = [i for i, item in enumerate(tree.expressions, 1) if Effect.AGGREGATES not in calls.effects(item)]
    return trees.changed(tree, group=exp.Group(expressions=[*map(trees.number, places)]) if places else None)


def with_plain_counts(tree: Tree) -> Tree:
    """Spark's `count(a, b)` counts the rows in which none of them is NULL."""

    def plain(node: Tree) -> Tree | None:
        call, passing = (node.this, [node.expression.this]) if type(node) is exp.Filter else (node, [])
        if type(node) is exp.Window:
            return node
        if type(call) is not exp.Anonymous or call_name(call) != "count" or not call.expressions:
            return None
        distinct = type(call.expressions[0]) is exp.Distinct
        values = call.expressions[0].expressions if distinct else call.expressions
        if len(values) < 2:
            return None
        counted = exp.Distinct(expressions=[exp.Tuple(expressions=values)]) if distinct else exp.Star()
        where = exp.Where(this=trees.all_of([*passing, *map(trees.is_not_null, values)]))
        return exp.Filter(this=trees.call("count", counted), expression=where)

    return trees.rewritten(tree, plain)


def unfamiliar_syntax(tree: Tree) -> str:
    """Empty if the rules hold for all that the tree has."""
    nodes = trees.nodes(tree)
    joins = [node for node in nodes if type(node) is exp.Join]
    merges = any(join.args.get("using") for join in joins)
    if any(join.method for join in joins):
        return "a NATURAL JOIN"
    for node in nodes:
        kind = type(node)
        if kind not in _FAMILIAR:
            return node.key.upper()
        if kind is exp.Anonymous and call_name(node) in _UNFAMILIAR_CALLS:
            return f"{call_name(node)}()"
        if kind is exp.Dot and type(node.expression) is not exp.Identifier:
            return "a function with a qualified name"
        if kind is exp.Lateral and not node.args.get("view"):
            return "a lateral join"
        if kind is exp.Column and node.is_star and merges:
            return "a table's * beside USING"
        if kind is exp.Lambda and _hides_its_variable(node):
            return "a lambda that spells its variable in two ways"
        if kind not in (*_TAKE_ROWS, exp.Paren) and exp.Tuple in map(_kind, trees.children(node)):
            return "a row, whose fields are named after its columns"
    return ""


def unfamiliar_names(tree: Tree, columns: Collection[str], binds: Callable[[Tree], bool], cased: bool) -> str:
    """Empty if Spark resolves each name as `cqest.sql` does. `columns` are those of the query's tables."""
    nodes = trees.nodes(tree)
    names = {node.name for node in nodes if type(node) is exp.Identifier} - {
        node.name for node in nodes if type(node) is exp.Anonymous
    }
    names.update(columns, (part.name for node in nodes if type(node) is exp.Column for part in node.parts))
    if cased and len(names) != len(set(map(trees.fold, names))):
        return "names that differ only in their case"
    if len({"".join(c.upper()[0].lower()[0] for c in name) for name in names}) < len(
        {*map(trees.fold, names)}
    ):
        return "names that differ only in the case of a letter outside ASCII"
    tests = [query for node in nodes for query in _subqueries(node)]
    if any(type(node) is exp.Lateral for query in tests for node in trees.nodes(query)):
        return "a LATERAL VIEW in a subquery"
    for query in tests:
        # In Spark it would read the enclosing query, where `cqest.sql` looks at its neighbours first.
        items = [trees.changed(item, joins=None) for item in from_items(query)]
        derived = [item for item in items if type(item.this) is not exp.Identifier]
        if len(items) > 1 and not all(binds(trees.select_all(item)) for item in derived):
            return "a subquery in the FROM clause of another, which does not stand alone"
    for name in sorted(_doubtful_names(nodes, tests, columns)):
        if binds(trees.select([trees.column(name)])):
            return f"the ambiguous name {name}"
    return ""


def alias_under_aggregate(tree: Tree, calls: Calls) -> str | None:
    """In HAVING or ORDER BY, Spark may read a name in an aggregate as an output, and not as a column."""
    for select in (node for node in trees.nodes(tree) if type(node) is exp.Select):
        aliases = {
            trees.fold(item.alias)
            for item in select.expressions
            if _renames(item) and Effect.AGGREGATES not in calls.effects(item)
        }
        later = filter(None, map(select.args.get, ("having", "order")))
        for call in (node for clause in later for node in trees.nodes(clause) if aliases):
            if type(call) in (exp.Anonymous, exp.Filter) and Effect.AGGREGATES in calls.effects(call):
                bare = (
                    trees.fold(n.name) for n in trees.nodes(call) if type(n) is exp.Column and not n.table
                )
                if name := next(filter(aliases.__contains__, bare), None):
                    return name
    return None


def _renames(item: Tree) -> bool:
    is_same = type(item.this) is exp.Column and trees.fold(item.this.name) == trees.fold(item.alias)
    return type(item) is exp.Alias and not is_same


def _doubtful_names(nodes: list[Tree], tests: list[Tree], columns: Collection[str]) -> set[str]:
    """Those that a session variable, or the like of `user`, would take from an alias or an outer column."""

    def bare(among: list[Tree]) -> set[str]:
        return {trees.fold(node.parts[0].name) for node in among if type(node) is exp.Column}

    aliases = {trees.fold(node.alias) for node in nodes if type(node) is exp.Alias}
    aliases.update(trees.fold(c.name) for node in nodes if type(node) is exp.TableAlias for c in node.columns)
    clauses = [node for node in nodes if type(node) in (exp.Where, exp.Join, exp.Select, exp.Group)]
    read = [part for clause in clauses for own in _values(clause) for part in trees.nodes(own, trees.QUERIES)]
    inner = bare([part for query in tests for part in trees.nodes(query)])
    return (bare(read) & aliases) | (inner & aliases.union(map(trees.fold, columns)))


def _values(clause: Tree) -> list[Tree]:
    if type(clause) is exp.Join:
        return [clause.args["on"]] if clause.args.get("on") else []
    if type(clause) is exp.Where:
        return [clause.this]
    return [item for item in clause.expressions if type(item) is not exp.Alias or _renames(item)]


def _subqueries(node: Tree) -> list[Tree]:
    """The node's children that are queries and stand for a value or a test."""
    if isinstance(node, (*trees.QUERIES, exp.From, exp.CTE)) and type(node) is not exp.Select:
        return []
    children = [node.args.get("on")] if type(node) is exp.Join else trees.children(node)
    return [child for child in children if isinstance(child, trees.QUERIES) and not is_bracketed_join(child)]


def _kind(node: Tree) -> type:
    return type(trees.unbracketed(node))


def _hides_its_variable(function: exp.Lambda) -> bool:
    declared = {variable.name.casefold() for variable in function.expressions}
    return any(
        type(n) is exp.Column and n.parts[0].name.casefold() in declared for n in trees.nodes(function)
    )
