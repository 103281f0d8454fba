"""Finds the SELECT whose aggregates cqest can take over, and remembers the result."""

from __future__ import annotations

from dataclasses import replace

from sqlglot import exp

from cqest.model.aggregation import AggregateQuery, Aggregation
from cqest.model.errors import UnsupportedError
from cqest.sql import trees
from cqest.sql.aggregates.bounds import cells_in
from cqest.sql.aggregates.select import split_select
from cqest.sql.binding.environment import Environment
from cqest.sql.binding.queries import flatten_query, unwrapped
from cqest.sql.binding.selects import retrying
from cqest.sql.catalog import Catalog, Effect, Statement
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.rules.unwrap_aggregates import column_names, unwrap_aggregates
from cqest.sql.syntax.calls import call_name
from cqest.sql.syntax.clauses import kind_in_words
from cqest.sql.syntax.volatility import refuse_volatile
from cqest.sql.translation import read_statement, remembered
from cqest.sql.trees import Tree

_APPROXIMATE = ("approx_count_distinct", "approx_quantile", "reservoir_quantile")
_MOST_AROUND = 4


def translate_aggregates(text: str, catalog: Catalog) -> AggregateQuery:
    """`text` must be one query that the engine binds."""
    return remembered(text, catalog, "aggregates", lambda catalog: _translate(text, catalog))


def as_it_stands(statement: Statement, catalog: Catalog) -> AggregateQuery | None:
    """For the engine to run, if the outputs alone show that it is an aggregate query with an exact result."""
    refuse_volatile(statement, catalog)
    columns = tuple(column[:2] for column in catalog.columns(statement.text) or ())
    aggregated = _aggregated(statement.tree, len(columns), Context(catalog))
    if not aggregated or not statement.calls.isdisjoint(_APPROXIMATE):
        return None
    return AggregateQuery(catalog.write(catalog.embedded(statement.text)), columns, aggregated, None)


def translate_groups(text: str, catalog: Catalog, *, rows: bool) -> AggregateQuery:
    """Only its `aggregation` is of use: the one whose rows a count or a sample of `text` is of, if any."""

    def make(catalog: Catalog) -> Aggregation | None:
        statement, context = read_statement(text, catalog), Context(catalog)
        counted = unwrap_aggregates(statement, context)
        if statement.unread or not statement.calls.isdisjoint(_APPROXIMATE):
            return None
        try:
            found = _split(
                counted.query if counted else statement.tree, Environment(context, statement, flatten_query)
            )
        except (Fallback, RecursionError):
            return None
        if found.finish.around or found.finish.distinct:  # Their rows come in no fixed order.
            return None if rows else found
        return found if rows else _only_counted(found)

    return AggregateQuery(text, (), (), remembered(text, catalog, ("groups", rows), make))


def _only_counted(found: Aggregation) -> Aggregation:
    """Without the cells that HAVING does not read."""
    finish = replace(found.finish, names=("cq_one",), outputs=(trees.number(1),), order=())
    read = cells_in(finish.having) if finish.having else set()
    cells = tuple(cell if at in read else found.rows for at, cell in enumerate(found.cells))
    estimable = found.estimable.union(set(range(len(cells))) - read)
    return replace(found, cells=cells, finish=finish, estimable=estimable, selects=bool(read & estimable))


def _translate(text: str, catalog: Catalog) -> AggregateQuery:
    statement, context = read_statement(text, catalog), Context(catalog)
    columns, tree = tuple(column[:2] for column in catalog.columns(text) or ()), statement.tree
    runnable = catalog.embedded(text)
    if not statement.unread and not statement.calls.isdisjoint(_APPROXIMATE):
        exact = _without_approximations(tree)
        tree = runnable = exact if context.binds(exact) else tree
    whole = AggregateQuery(catalog.write(runnable), columns, _aggregated(tree, len(columns), context), None)
    if statement.unread:
        return replace(whole, reason=statement.unread)
    if not any(Effect.AGGREGATES in context.calls.of_function(name) for name in statement.calls) and not any(
        type(node) is exp.Group for node in trees.nodes(tree)
    ):
        raise UnsupportedError(
            "the query has no aggregate and no GROUP BY; estimate_cardinality counts its rows, "
            "and sample_answers draws some"
        )
    try:
        found = _split(tree, Environment(context, statement, flatten_query))
    except Fallback as error:
        return replace(whole, reason=error.reason)
    except RecursionError:
        return replace(whole, reason="deeply nested syntax")
    # Behind a star, too, an estimate needs its bounds.
    with_cells = (at for at, output in enumerate(found.finish.outputs) if cells_in(output))
    aggregated = {*whole.aggregated, *(() if found.finish.around else with_cells)}
    return replace(whole, aggregation=found, aggregated=tuple(sorted(aggregated)))


def _split(query: Tree, environment: Environment, depth: int = 0) -> Aggregation:
    """The query itself, or else its only FROM item, over whose exact groups the engine then runs the rest."""
    context, closed = environment.context, environment.closed(query)
    (*brackets, select), inner = unwrapped(query, environment)
    if type(select) is not exp.Select or any(trees.clauses(level) - {"this", "with_"} for level in brackets):
        raise Fallback(kind_in_words(select) if type(select) is not exp.Select else "a query in brackets")
    try:
        if not _groups(select, context):
            raise Fallback("aggregates that are not in the query's own SELECT list")
        results = context.columns(closed, "a subquery that does not stand alone")
        return retrying(lambda: split_select(select, results, inner), inner)
    except Fallback:
        if depth == _MOST_AROUND or (only := _only_item(select, inner)) is None:
            raise
    item, body = only
    found = _split(item.this, body, depth + 1)
    if _passes_all(select) and not (item.args.get("alias") and item.args["alias"].columns):
        return found
    if any(
        isinstance(node, trees.QUERIES)
        for node in trees.nodes(trees.changed(select, from_=None, with_=None))[1:]
    ):
        raise Fallback("a subquery beside the groups of another")
    outer = trees.changed(select, from_=exp.From(this=item), with_=None)
    finish = replace(found.finish, around=(*found.finish.around, outer))
    return replace(found, finish=finish, estimable=frozenset(), selects=False)


def _groups(select: Tree, context: Context) -> bool:
    effects = map(context.calls.effects, select.expressions)
    return bool(trees.clauses(select) & {"group", "having"}) or any(Effect.AGGREGATES in e for e in effects)


def _only_item(select: Tree, environment: Environment) -> tuple[Tree, Environment] | None:
    """The subquery or the CTE that is all of FROM, as a subquery, and the environment of its body."""
    item = select.args["from_"].this if select.args.get("from_") and not select.args.get("joins") else None
    if item is None or trees.clauses(item) - {"this", "alias"}:
        return None
    if type(item) is exp.Subquery and isinstance(item.this, exp.Select):
        return item, environment
    cte = environment.cte(trees.fold(item.name)) if type(item.this) is exp.Identifier else None
    if cte is None or cte.recursive or cte.definition.args["alias"].columns:
        return None
    alias = item.args.get("alias") or cte.definition.args["alias"]
    return exp.Subquery(this=cte.definition.this, alias=alias), cte.environment


def _passes_all(select: Tree) -> bool:
    return trees.clauses(select) <= {"expressions", "from_", "with_"} and select.expressions == [exp.Star()]


def _aggregated(query: Tree, outputs: int, context: Context) -> tuple[int, ...]:
    """The outputs that call an aggregate, themselves or by an alias. None, if a star hides their places."""
    while type(query) is exp.Subquery or isinstance(query, exp.SetOperation):
        query = query.this
    if type(query) is not exp.Select:
        return ()
    if _passes_all(query) and type(item := query.args["from_"].this) is exp.Subquery:
        return _aggregated(item, outputs, context)
    found: dict[int, str] = {}
    for place, item in enumerate(query.expressions if len(query.expressions) == outputs else ()):
        if Effect.AGGREGATES in context.calls.effects(item) or not column_names(item).isdisjoint(
            found.values()
        ):
            found[place] = trees.fold(item.alias)
    return tuple(found)


def _without_approximations(query: Tree) -> Tree:
    """The engine's own sketches promise nothing, so the result could not be called exact."""

    def exact(node: Tree) -> Tree | None:
        if type(node) is not exp.Anonymous or call_name(node) not in _APPROXIMATE:
            return None
        first, *rest = map(_without_approximations, node.expressions)
        if rest:
            return trees.call("quantile_disc", first, rest[0])
        return trees.call(
            "count", first if type(first) is exp.Distinct else exp.Distinct(expressions=[first])
        )

    return trees.rewritten(query, exact)
