"""Binds WHERE and ON, and finds the semi-joins among their terms."""

from __future__ import annotations

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.binding.expressions import bind
from cqest.sql.binding.scope import Scope
from cqest.sql.binding.stars import column_expansions
from cqest.sql.blocks import EQUALITIES, Block, Condition, conditions_in
from cqest.sql.fallback import Fallback
from cqest.sql.rules.hide_semi_joins import SemiJoin, hide_semi_join
from cqest.sql.rules.in_as_exists import in_as_exists
from cqest.sql.rules.join_through_elements import equates_elements
from cqest.sql.rules.plain_comparisons import plain_comparisons
from cqest.sql.syntax.clauses import row_fields
from cqest.sql.syntax.lists import unnested_test
from cqest.sql.trees import Tree


def apply_where(blocks: list[Block], where: Tree, scope: Scope, environment: Environment) -> list[Block]:
    """Keeps the rows for which `where` is true."""
    conditions, semi_joins = [], []
    for term in trees.terms(where):
        if semi_join := _semi_join(term, scope, environment):
            semi_joins.append(semi_join)
        else:
            conditions += bind_conditions(term, scope, environment)
    blocks = [block.where(conditions) for block in blocks]
    for semi_join in semi_joins:
        blocks = hide_semi_join(blocks, semi_join, environment.context)
    return blocks


def bind_conditions(tree: Tree, scope: Scope, environment: Environment) -> list[Condition]:
    """The conditions that must all be true."""
    conditions, context = [], environment.context
    for term in trees.terms(tree):
        plain = _without_unnests(term, scope, environment)
        for column in column_expansions(plain, scope, environment):
            expr = bind(plain, scope, environment, column)
            split = plain_comparisons(expr.tree, context)
            parts = [Condition(expr)] if split is expr.tree else conditions_in(split)
            context.outdoes_engine |= split is not expr.tree and any(c.form in EQUALITIES for c in parts)
            conditions += parts
    return conditions


def _without_unnests(term: Tree, scope: Scope, environment: Environment) -> Tree:
    """A subquery that only looks for an element of a list, as the call that does so."""
    if type(term) in (exp.And, exp.Or):
        return trees.with_terms(term, lambda test: _without_unnests(test, scope, environment))
    negated = type(term) is exp.Not and type(trees.unbracketed(term.this)) is exp.Exists
    test = unnested_test(trees.unbracketed(term.this) if negated else term)
    if test is None or environment.statement.has_column_patterns:
        return term
    if any(map(environment.context.calls.effects, (test.members, test.other))):
        return term
    members, other = (bind(side, scope, environment).tree for side in (test.members, test.other))
    if not equates_elements(test._replace(members=members, other=other), environment.context):
        return term
    return trees.is_not_true(test.as_call()) if negated else test.as_call()


def _semi_join(term: Tree, scope: Scope, environment: Environment) -> SemiJoin | None:
    negated = False
    while type(term) is exp.Not:
        term, negated = trees.unbracketed(term.this), not negated
    kind, clauses = type(term), trees.clauses(term)
    if kind is exp.Exists and clauses == {"this"}:
        query, need = term.this, Need.ANY_ROW
    elif kind is exp.In and clauses == {"this", "query"}:
        query, need = term.args["query"], Need.VALUE_SET
    elif (kind, type(term.args.get("expression"))) in ((exp.EQ, exp.Any), (exp.NEQ, exp.All)):
        query, need, negated = term.expression.this, Need.VALUE_SET, negated != (kind is exp.NEQ)
    else:
        return None
    try:
        values = (
            [] if kind is exp.Exists else [bind(field, scope, environment) for field in row_fields(term.this)]
        )
        inner = environment.flatten(query, environment, need, scope)
        if values:
            return in_as_exists(values, inner, negated, environment.context)
        # The engine stops at the first row of a recursion that may have no end.
        is_endless = any(table in environment.context.endless for block in inner for table in block.tables)
        return None if is_endless else SemiJoin(inner, negated)
    except Fallback:
        return None  # The subquery stays in the condition.
