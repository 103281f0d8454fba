"""The plan of a query that continues inside the database, as `explain` returns it."""

from __future__ import annotations

from cqest.backends.in_engine.plan import EnginePlan, Lookup, Node, Relation
from cqest.backends.in_engine.problem import EngineProblem
from cqest.model.plan import Plan, PlanBranch, PlanNode
from cqest.planning.describe import fallbacks, variable_names, width_of

_SUM = "one GROUP BY for each edge of the tree counts the answers"
_WHOLE = "it runs the query as it is written"
_WALK = "one GROUP BY for each edge of the tree bounds the count, and trials follow the joins from drawn rows"


def describe_in_engine(problem: EngineProblem, refusal: str) -> Plan:
    """`refusal` says what did not fit in memory."""
    exact = problem.is_summed or problem.is_cheap_to_run
    query, plans = problem.whole if exact and not problem.is_summed else (problem.query, problem.plans)
    names = variable_names(query)

    def node(own: Node) -> PlanNode:
        return PlanNode(
            atoms=_atoms(own.relation),
            variables=tuple(sorted(names[variable] for variable in own.relation.variables)),
            outputs=tuple(sorted(names[variable] for variable in own.new)),
            rows=problem.rows(own.relation.atom),
            children=tuple(map(node, own.children)),
        )

    def branch(plan: EnginePlan) -> PlanBranch:
        width = width_of([atom.variables for atom in plan.branch.atoms])
        return PlanBranch(
            root=node(plan.root), width=width, checks=tuple(check.text for check in plan.checks)
        )

    branches = tuple(map(branch, plans))
    how = _WHOLE if problem.runs_as_written else _SUM if exact else _WALK
    return Plan(
        counted=query.counted,
        width=max(branch.width for branch in branches),
        method="exact" if exact else "walk",
        reason=f"the work stays inside {problem.engine.name}, which spills to disk: {how}. "
        f"In memory, {refusal}",
        engine=problem.engine.name,
        branches=branches,
        fallbacks=fallbacks(query),
    )


def _atoms(relation: Relation) -> tuple[str, ...]:
    """Its own, and those that it is semi-joined with."""
    joined = [check.relation for check in relation.checks if isinstance(check, Lookup) and check.present]
    return relation.atom.name, *(name for other in joined for name in _atoms(other))
