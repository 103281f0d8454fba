"""Says which columns `*` and `COLUMNS(...)` stand for."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.expressions import bind
from cqest.sql.binding.scope import Named, Scope
from cqest.sql.blocks import Expr
from cqest.sql.catalog import Effect
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.clauses import handle_only, path_of
from cqest.sql.trees import Tree

_UNFAMILIAR = "an unfamiliar form of * or COLUMNS"
_NOT_PER_ROW = Effect.AGGREGATES | Effect.WINDOWS | Effect.UNNESTS


def expand_star(item: Tree, scope: Scope, environment: Environment) -> list[Expr] | None:
    """`*` or `alias.*`, with its EXCLUDE, REPLACE and RENAME lists, or its LIKE pattern. None for others."""
    if isinstance(item, exp.Like | exp.ILike | exp.Glob) and _is_star(item.this):
        pattern = trees.changed(item, this=item.this.this if type(item.this) is exp.Column else item.this)
        return _matching(pattern, _columns_of(item.this, scope), environment)
    if not _is_star(item):
        return None
    columns, star = _columns_of(item, scope), item.this if type(item) is exp.Column else item
    if star.args.get("ilike"):
        return _matching(star, columns, environment)
    handle_only(star, ("except_", "replace", "rename"))
    for excluded in star.args.get("except_") or ():
        columns = _excluding(columns, excluded, scope)
    replaced: dict[str, Expr] = {}
    for entry in star.args.get("replace") or ():
        if type(entry) is not exp.Alias or environment.context.calls.effects(entry) & _NOT_PER_ROW:
            raise Fallback(_UNFAMILIAR)
        replaced[trees.fold(entry.alias)] = bind(entry.this, scope, environment)
    if sum(name in replaced for name, _ in columns) != len(replaced):
        raise Fallback(_UNFAMILIAR)
    return [replaced.get(name, column.expr) for name, column in columns]


def column_expansions(tree: Tree, scope: Scope, environment: Environment) -> list[Expr] | list[None]:
    """The value of `COLUMNS(...)` in each copy of an expression. Without one, there is a single copy."""
    if not environment.statement.has_column_patterns:
        return [None]
    nodes = trees.nodes(tree, (exp.Columns, *trees.QUERIES))
    found = [node for node in nodes if type(node) is exp.Columns]
    if not found:
        return [None]
    if (
        any(trees.clauses(node) != {"this"} for node in found)
        or "unpack" in environment.statement.text.lower()
    ):
        raise Fallback("an unpacked COLUMNS")
    return expand_star(found[0].this, scope, environment) or _matching(found[0], scope.star, environment)


def _is_star(tree: Tree) -> bool:
    return type(tree) is exp.Star or (type(tree) is exp.Column and type(tree.this) is exp.Star)


def _columns_of(star: Tree, scope: Scope) -> list[Named]:
    if type(star) is exp.Star:
        return scope.star
    items = scope.items.get(trees.fold(star.table), [])
    if len(items) != 1 or star.args.get("db"):
        raise Fallback(_UNFAMILIAR)
    return items[0].columns


def _excluding(columns: list[Named], excluded: Tree, scope: Scope) -> list[Named]:
    path = [trees.fold(part) for part in path_of(excluded)]
    if len(path) == 1:
        return [(name, column) for name, column in columns if name != path[0]]
    found = scope.resolve(path)
    # With USING, the engine may show the other side's column in the excluded one's place.
    merged = len(scope.star) != sum(len(item.columns) for item in scope.all_items())
    if not found or found[1] != len(path) or merged:
        raise Fallback(_UNFAMILIAR)
    return [(name, column) for name, column in columns if column is not found[0].column]


def _matching(pattern: Tree, columns: list[Named], environment: Environment) -> list[Expr]:
    """Lets the engine match the pattern, against tables with the same column names."""
    tables = [exp.Subquery(this=trees.select([trees.aliased(exp.Null(), c.info.name)])) for _, c in columns]
    remaining, chosen = list(columns), []
    for info in environment.context.columns(trees.select([pattern], tables), _UNFAMILIAR):
        pair = next((pair for pair in remaining if pair[1].info.name == info.name), None)
        if pair is None or pair[0] != trees.fold(info.name):
            raise Fallback(_UNFAMILIAR)
        remaining.remove(pair)
        chosen.append(pair[1].expr)
    return chosen
