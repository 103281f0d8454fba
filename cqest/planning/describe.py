"""The `Plan` of a query: the trees and the method that `auto` starts with."""

from __future__ import annotations

import re
from collections.abc import Sequence

from cqest.counting.race import schedule
from cqest.hypertree.join_tree import join_tree
from cqest.hypertree.search import least_width
from cqest.model.coded import CodedBranch
from cqest.model.plan import Plan, PlanBranch, PlanNode
from cqest.model.query import ROW, Query
from cqest.planning.branch import Branch
from cqest.planning.problem import QueryProblem
from cqest.planning.table import Table
from cqest.planning.tree import is_acyclic, promising_roots

_SEARCH_STEPS = 200_000


def describe(query: Query, problem: QueryProblem) -> Plan:
    exact = schedule.if_it_fits(problem.listing, schedule.FIRST_BUDGET) is not None
    names = _variable_names(query)
    planned = {part.index: part.branch for part in problem.parts}
    branches = tuple(
        _branch(coded, planned[index], problem, names, exact)
        for index, coded in enumerate(problem.query.branches)
    )
    atoms = [atom for branch in query.branches for atom in (*branch.atoms, *branch.absent)]
    return Plan(
        counted=query.counted,
        width=max(branch.width for branch in branches),
        method="exact" if exact else "walk",
        reason=_why_exact(problem) if exact else _why_walk(problem, branches),
        branches=branches,
        fallbacks=tuple(dict.fromkeys(f"{atom.name}: {atom.fallback}" for atom in atoms if atom.fallback)),
    )


def _variable_names(query: Query) -> list[str]:
    """A variable that joins plain columns is named by the first two, as in `a.dst=b.src`."""
    columns: list[list[str]] = [[] for _ in query.variables]
    for atom in (atom for branch in query.branches for atom in branch.atoms):
        for binding in atom.bindings:
            if plain := re.fullmatch(rf'"?{ROW}"?\."?(\w+)"?', binding.sql):
                columns[binding.variable].append(f"{atom.name}.{plain[1]}")
    return [
        "=".join(names[:2]) if len(names) > 1 else variable.name
        for names, variable in zip(columns, query.variables, strict=True)
    ]


def _branch(
    coded: CodedBranch, branch: Branch, problem: QueryProblem, names: list[str], exact: bool
) -> PlanBranch:
    atoms = [problem.reader.table(atom) for atom in coded.atoms]
    edges = [atom.variables for atom in atoms if atom.variables]
    width = least_width(dict(enumerate(edges)), _SEARCH_STEPS).width if edges else 1
    tables, checks = branch.first_tree(exact)
    if is_acyclic(atoms) and (not branch.original.checks or branch.query.is_empty):
        tables = atoms  # Shrinking merges atoms, and the user knows them as they were written.
    if not is_acyclic(tables) or branch.query.is_empty:
        tables = atoms if is_acyclic(atoms) else [Table.empty([], [])]
    head = frozenset(coded.head)
    return PlanBranch(root=_tree(tables, atoms, head, names), width=width, checks=tuple(checks))


def _tree(
    tables: Sequence[Table], atoms: Sequence[Table], head: frozenset[int], names: list[str]
) -> PlanNode:
    parents = join_tree([table.variables for table in tables], promising_roots(tables, head)[0])
    assert parents is not None
    children: dict[int | None, list[PlanNode]] = {index: [] for index in (*parents, None)}
    for index, parent in reversed(parents.items()):
        table = tables[index]
        variables = sorted((v for v in table.variables if v < len(names)), key=names.__getitem__)
        inherited = frozenset() if parent is None else tables[parent].scope
        node = PlanNode(
            atoms=_cover(table, atoms),
            variables=tuple(names[variable] for variable in variables),
            outputs=tuple(names[v] for v in variables if v in head and v not in inherited),
            rows=table.count,
            children=tuple(children[index]),
        )
        children[parent].insert(0, node)
    return children[None][0]


def _cover(bag: Table, atoms: Sequence[Table]) -> tuple[str, ...]:
    """Few atoms that between them hold the bag's variables."""
    if bag in atoms:
        return bag.sources
    cover, left = [], bag.scope.intersection(variable for atom in atoms for variable in atom.variables)
    while left:
        cover.append(max(atoms, key=lambda atom: (len(atom.scope & left), atom.name in bag.sources[:1])))
        left -= cover[-1].scope
    return tuple(atom.name for atom in atoms if atom in cover or not cover)


def _why_exact(problem: QueryProblem) -> str:
    branches = [part.branch for part in problem.parts]
    if all(branch.query.is_empty for branch in branches):
        return "no rows join, so the count is 0"
    if any(part.earlier for part in problem.parts):
        return "the branches are small enough to list their answers and drop the repeats"
    if any(branch.query.existential for branch in branches):
        return "an answer can have many joined rows, but the sets of states are few enough to list"
    if any(branch.original.existential for branch in branches):
        return "the joins on columns that are not output are small, and each answer then has one run"
    if any(branch.original.checks or not is_acyclic(branch.original.tables) for branch in branches):
        return "the bags are small, and one bottom-up sum over them counts the answers"
    return "each answer has one run, so one bottom-up sum counts them"


def _why_walk(problem: QueryProblem, branches: Sequence[PlanBranch]) -> str:
    reasons = []
    if any(part.branch.query.existential for part in problem.parts):
        reasons.append("an answer can have many joined rows, and merging them all would cost more")
    if any(branch.checks for branch in branches):
        reasons.append("bags that cover every condition would be large, so trials check the rest")
    if any(part.earlier for part in problem.parts):
        reasons.append("the branches overlap, so a trial counts only if no earlier branch has its answer")
    return "; ".join([*reasons, "if the walk is slow, larger bags, an exact count or the FPRAS take over"])
