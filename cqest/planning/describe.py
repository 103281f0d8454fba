"""A plan in the user's terms, as `explain` returns it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cqest.hypertree.search import least_width
from cqest.model.coded import CodedBranch, CodedQuery
from cqest.model.plan import Plan, PlanBranch, PlanNode
from cqest.model.query import Atom, Query
from cqest.planning.eliminate import Elimination
from cqest.planning.plan import QueryPlan, TreePlan
from cqest.planning.routes import Route
from cqest.relations.atoms import AtomTables
from cqest.relations.checks import present_in
from cqest.relations.range_tree import RangeTree
from cqest.relations.table import Table
from cqest.relations.tree import JoinTree, KeyCodes, is_acyclic
from cqest.sql import trees
from cqest.sql.syntax.calls import has_subquery

_SEARCH_STEPS = 200_000
_RIVAL = "runs the whole join, if too few rows pass its conditions for the walk"


def describe(
    written: Query, route: Route, planned: QueryPlan, coded: CodedQuery, tables: AtomTables, *, exact: bool
) -> Plan:
    """`coded` has the data of the route's query. Unless `exact`, the plan's walk runs."""
    names = variable_names(written)
    widths = [width_of([atom.variables for atom in branch.atoms]) for branch in written.branches]
    branches = tuple(
        _branch(planned, index, branch, tables, names, exact, widths[index])
        for index, branch in enumerate(coded.branches)
    )
    overlap = len({branch.group for branch in written.branches}) < len(branches)
    why = _why_exact(planned, overlap) if exact else _why_walk(planned, overlap, branches)
    return Plan(
        counted=written.counted,
        width=max(widths),
        method="exact" if exact else "walk",
        reason=why + only_tested(route.query),
        branches=branches,
        fallbacks=fallbacks(written),
        pushdown=(*route.steps, _RIVAL) if route.has_rival and not exact else route.steps,
    )


def counted_in_engine(plan: Plan) -> Plan:
    """The same plan, when nothing is left for the kernels."""
    branches = tuple(replace(branch, checks=()) for branch in plan.branches)
    return replace(plan, method="exact", reason=f"{plan.engine} counts the answers itself", branches=branches)


def only_tested(query: Query | CodedQuery) -> str:
    """A clause to append, which names the conditions that no index serves. It is empty if there are none."""
    texts = dict.fromkeys(p.text for branch in query.branches for p in branch.predicates if not p.narrowed)
    return f"; {' and '.join(texts)} can only be tested, which is slow if few rows pass" if texts else ""


def likely_causes(query: Query) -> str:
    """A clause for the message of a timeout that comes while the tables are read."""
    return only_tested(query) + "".join(f"; this part is run in full: {part}" for part in fallbacks(query))


def without_searches(query: Query) -> Query:
    """The query to read for a plan alone, which must not take as long as the search that it warns of."""

    def spared(atom: Atom) -> Atom:
        terms = trees.terms(atom.filter) if atom.searches and atom.filter else []
        kept = (term for term in terms if not has_subquery(term))
        return replace(atom, filter=trees.all_of(kept)) if terms else atom

    branches = (replace(branch, atoms=tuple(map(spared, branch.atoms))) for branch in query.branches)
    return replace(query, branches=tuple(branches))


def fallbacks(query: Query) -> tuple[str, ...]:
    atoms = [atom for branch in query.branches for atom in (*branch.atoms, *branch.absent)]
    return tuple(dict.fromkeys(f"{atom.name}: {atom.fallback}" for atom in atoms if atom.fallback))


def width_of(atoms: Sequence[Sequence[int]]) -> int:
    """The hypertree width of atoms with these variables."""
    edges = [variables for variables in atoms if variables]
    return least_width(dict(enumerate(edges)), _SEARCH_STEPS).width if edges else 1


def variable_names(query: Query) -> list[str]:
    """A variable that joins plain columns is named by the first two, as in `a.dst=b.src`."""
    columns: list[list[str]] = [[] for _ in query.variables]
    for atom in (atom for branch in query.branches for atom in branch.atoms):
        for binding in atom.bindings:
            if (name := trees.stored_column(binding.value)) is not None:
                columns[binding.variable].append(f"{atom.name}.{name}")
    return [
        "=".join(names[:2]) if len(names) > 1 else variable.name
        for names, variable in zip(columns, query.variables, strict=True)
    ]


def _branch(
    planned: QueryPlan,
    index: int,
    coded: CodedBranch,
    tables: AtomTables,
    names: list[str],
    exact: bool,
    width: int,
) -> PlanBranch:
    atoms, head = list(map(tables.table, coded.atoms)), frozenset(coded.head)
    if planned.sum_tree is not None:
        times = [coded.atoms[place].multiplicities for place in planned.sum_tree.places]
        return PlanBranch(root=_nodes(planned.sum_tree, atoms, head, names, times), width=width, checks=())
    branch = planned.branches[index]
    tree, checks = _tree_and_checks((branch.exact or branch.ranges) if exact else branch.walk)
    is_lost = tree is None or branch.query.is_empty
    if is_acyclic(atoms) and (is_lost or not branch.written.checks):
        # Reducing merges atoms along the same tree, and the user knows them as they were written.
        root = () if tree is None else tree.tables[-1].sources[:1]
        tree = JoinTree.of(atoms, next((at for at, atom in enumerate(atoms) if atom.sources == root), 0))
    elif tree is None or is_lost:
        tree = JoinTree.of([Table.empty([], [])], 0)
    return PlanBranch(root=_nodes(tree, atoms, head, names), width=width, checks=tuple(checks))


def _tree_and_checks(planned: TreePlan | Elimination | RangeTree | None) -> tuple[JoinTree | None, list[str]]:
    """There is no tree if planning found that there is no answer, and stopped."""
    assert planned is not None
    if isinstance(planned, RangeTree):
        return planned.tree, [check.text for check in planned.checks]
    if isinstance(planned, TreePlan):
        checks = [check.text for check in planned.checks]
        if (query := planned.witness) is not None:
            parts = [table.name for table in query.tables] + [check.text for check in query.checks]
            checks.append(f"the outputs have a match in {', '.join(parts)}")
        return planned.tree, checks
    relaxed = [present_in(factor.table) for step in planned.steps for factor, _ in step.relaxed]
    checks = list(dict.fromkeys(check.text for check in (*relaxed, *planned.checks)))
    # The walk takes the bags last to first. One that lies within another is shown as part of it.
    bags = [bag for bag in planned.bags if not any(bag.scope < other.scope for other in planned.bags)]
    return (JoinTree.if_acyclic(bags, len(bags) - 1) if bags else None), checks


def _nodes(
    tree: JoinTree,
    atoms: Sequence[Table],
    head: frozenset[int],
    names: list[str],
    times: Sequence[NDArray | None] = (),
) -> PlanNode:
    """`times` may have the multiplicities of each table's rows."""
    times = times or [None] * len(tree.tables)
    children: dict[int | None, list[PlanNode]] = {parent: [] for parent in tree.parents}
    for index, (table, parent) in enumerate(zip(tree.tables, tree.parents, strict=True)):
        variables = sorted((v for v in table.variables if v < len(names)), key=names.__getitem__)
        mean, most = (None, None) if parent is None else _fanout(tree, index, times[index], times[parent])
        node = PlanNode(
            atoms=_cover(table, atoms),
            variables=tuple(names[variable] for variable in variables),
            outputs=tuple(names[v] for v in variables if v in head and v not in tree.join_key(index)),
            rows=table.count,
            children=tuple(children.get(index, ())),
            mean_fanout=mean,
            max_fanout=most,
        )
        children[parent].insert(0, node)
    return children[None][0]


def _fanout(tree: JoinTree, index: int, own: NDArray | None, above: NDArray | None) -> tuple[float, int]:
    """How many rows of a table have the join key of a row of its parent: on average, and at most."""
    table, parent = tree.tables[index], tree.tables[tree.parents[index] or 0]
    key = KeyCodes(table, tree.join_key(index))
    partners = np.bincount(key.encode(table.batch), own, key.size)[key.encode(parent.batch)]
    return (float(np.average(partners, weights=above)), int(partners.max())) if parent.count else (0.0, 0)


def _cover(bag: Table, atoms: Sequence[Table]) -> tuple[str, ...]:
    """Few atoms that between them hold the bag's variables."""
    if any(bag.rows is atom.rows and bag.sources == atom.sources for atom in atoms):
        return bag.sources
    cover, left = [], bag.scope.intersection(variable for atom in atoms for variable in atom.variables)
    while left:
        cover.append(max(atoms, key=lambda atom: (len(atom.scope & left), atom.name in bag.sources[:1])))
        left -= cover[-1].scope
    return tuple(atom.name for atom in atoms if atom in cover or not cover)


def _why_exact(planned: QueryPlan, overlap: bool) -> str:
    branches, summed = planned.branches, planned.sum_tree.tables if planned.sum_tree else ()
    if any(not table.count for table in summed) or (branches and all(b.query.is_empty for b in branches)):
        return "no rows join, so the count is 0"
    if overlap:
        return "the branches are small enough to list their answers and drop the repeats"
    if any(branch.query.existential for branch in branches):
        return "an answer can have many joined rows, but the sets of states are few enough to list"
    if any(branch.ranges and not branch.exact for branch in branches):
        return "each row's partners lie in sorted ranges, so sums over those count the answers"
    if any(branch.written.existential for branch in branches):
        return "the joins on columns that are not output are small, and each answer then has one run"
    if any(branch.written.checks or not is_acyclic(branch.written.tables) for branch in branches):
        return "the bags are small, and one bottom-up sum over them counts the answers"
    return "each answer has one run, so one bottom-up sum counts them"


def _why_walk(planned: QueryPlan, overlap: bool, branches: Sequence[PlanBranch]) -> str:
    reasons = []
    if any(branch.query.existential for branch in planned.branches):
        reasons.append("an answer can have many joined rows, and merging them all would cost more")
    if any(branch.checks for branch in branches):
        reasons.append("bags that cover every condition would be large, so trials check the rest")
    if overlap:
        reasons.append("the branches overlap, so a trial counts only if no earlier branch has its answer")
    return "; ".join([*reasons, "if the walk is slow, larger bags, an exact count or the FPRAS take over"])
