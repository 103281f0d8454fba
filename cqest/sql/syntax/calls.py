"""Says what the calls in an expression do besides map one row to one value."""

from __future__ import annotations

from collections.abc import Iterator

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.catalog import Catalog, Effect
from cqest.sql.fallback import Fallback
from cqest.sql.trees import Tree

_AROUND_A_CALL = (exp.Filter, exp.IgnoreNulls, exp.RespectNulls, exp.WithinGroup)
NAMED_ARGUMENTS = (exp.PropertyEQ, exp.Kwarg)
_INHERITED = Effect.AGGREGATES | Effect.WINDOWS | Effect.UNNESTS | Effect.USERS_MACRO | Effect.CAPTURES


def call_name(call: exp.Anonymous) -> str:
    return trees.fold(call.name)


def arguments_of(tree: Tree, *functions: str) -> list[Tree]:
    """Nothing unless the tree is a call of one of these functions, by its bare name."""
    is_call = type(tree) is exp.Anonymous and type(tree.this) is not exp.Dot and call_name(tree) in functions
    return list(map(trees.unbracketed, tree.expressions)) if is_call else []


def lambda_variables(node: Tree) -> tuple[str, ...]:
    """The folded names that a node declares, if it is a lambda."""
    return node.meta.get("variables", ()) if type(node) is exp.JSONKeyValue else ()


class Calls:
    def __init__(self, catalog: Catalog) -> None:
        self._catalog = catalog
        self._effects: dict[str, Effect] = {}

    def effects(self, expression: Tree) -> Effect:
        """Those of the calls outside its subqueries."""
        found = Effect.NONE
        for name in _calls(expression):
            found |= Effect.WINDOWS if name is None else self.of_function(name)
        return found

    def of_function(self, name: str) -> Effect:
        if name not in self._effects:
            function = self._catalog.function(name)
            self._effects[name] = function.effects  # A macro may call a function of its own name.
            for macro in function.macros:
                self._effects[name] |= self._of_macro(macro)
        return self._effects[name]

    def reads_names(self, node: Tree) -> bool:
        """Whether it is a call whose value depends on how its arguments are spelled."""
        return (
            type(node) is exp.Anonymous
            and Effect.READS_NAMES in self.of_function(call_name(node))
            and not all(isinstance(argument, NAMED_ARGUMENTS) for argument in node.expressions)
        )

    def check_keeps_rows(self, clause: Tree, *, grouped: bool) -> None:
        """ORDER BY and WINDOW leave the rows as they are, unless they aggregate or unnest."""
        effects = self.effects(clause)
        may_aggregate = Effect.AGGREGATES in effects or has_subquery(clause)
        if Effect.UNNESTS in effects or (may_aggregate and not grouped):
            raise Fallback("an aggregate, a subquery or UNNEST in ORDER BY")

    def _of_macro(self, macro: str) -> Effect:
        body = self._catalog.read(macro)
        if body is None or type(body.tree) is not exp.Select:
            return Effect.CAPTURES
        found = Effect.NONE
        for output in body.tree.expressions:
            found |= self.effects(output) & _INHERITED
            uses_names = any(lambda_variables(node) or self.reads_names(node) for node in trees.nodes(output))
            if body.unread or has_subquery(output) or uses_names:
                found |= Effect.CAPTURES
        return found


def has_subquery(expression: Tree) -> bool:
    return any(isinstance(node, trees.QUERIES) for node in trees.nodes(expression, trees.QUERIES))


def _calls(expression: Tree) -> Iterator[str | None]:
    """The name of each function that is called, or None for one over a window."""
    windowed = set()
    for node in trees.nodes(expression, trees.QUERIES):
        kind = type(node)
        if kind is exp.Window and node.args.get("over"):
            call = node.this
            while isinstance(call, _AROUND_A_CALL):
                call = call.this
            windowed.add(id(call))
            yield None
        elif kind is exp.Anonymous and id(node) not in windowed:
            yield call_name(node)
        elif kind is exp.Var:
            yield from node.meta.get("calls", ())
