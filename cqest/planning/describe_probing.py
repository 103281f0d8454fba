"""The plan of a query that probes an index, as `explain` returns it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sqlglot import exp

from cqest.arrays.types import Codes
from cqest.backends.duckdb.dialect import write
from cqest.model.indexed import Chosen, IndexedBranch, Order, at, count_of
from cqest.model.plan import Plan, PlanBranch, PlanNode
from cqest.model.query import Absence, Atom, Conjunction, Query
from cqest.planning.describe import variable_names, width_of
from cqest.relations.probes import CHUNK, Step
from cqest.sql import trees

_LISTED = "few rows are in reach, so the index lists them, from the first table's rows to all their partners"
_WALKED = (
    "each trial starts at a row of the first table, and looks up one random partner in each other, "
    "in the index's order of its key"
)


class Probed(NamedTuple):
    """The first of the `steps` takes the rows `start`."""

    branch: IndexedBranch
    start: Chosen
    steps: Sequence[Step]


def describe_probing(written: Query, paths: Sequence[Probed], *, exact: bool) -> Plan:
    names = variable_names(written)
    branches = tuple(_branch(own, path, names) for own, path in zip(written.branches, paths, strict=True))
    return Plan(
        counted=written.counted,
        width=max(branch.width for branch in branches),
        method="exact" if exact else "walk",
        reason=f"{_LISTED if exact else _WALKED}; the other tables are shown whole, before their checks",
        branches=branches,
        fallbacks=(),
    )


def _branch(written: Conjunction, path: Probed, names: list[str]) -> PlanBranch:
    atoms, checks = path.branch.join.atoms, list[str]()
    binders: dict[int, int] = {}
    for step in path.steps:
        name, columns = written.atoms[step.atom].name, atoms[step.atom].columns
        checks += [f"{name} agrees on {names[v]}" for v in columns if v in binders and v != step.link]
        binders = dict.fromkeys(columns, step.atom) | binders
    rows = {index: slice(0, atom.rows) for index, atom in atoms.items()} | {path.steps[0].atom: path.start}

    def node(step: Step) -> PlanNode:
        mean = most = None
        if step.link is not None and step.order:
            parent = binders[step.link]
            mean, most = _fanout(at(atoms[parent].columns[step.link], rows[parent]), step.order)
        variables = sorted(atoms[step.atom].columns, key=names.__getitem__)
        return PlanNode(
            atoms=(written.atoms[step.atom].name,),
            variables=tuple(names[v] for v in variables),
            outputs=tuple(names[v] for v in variables if v in written.head and binders[v] == step.atom),
            rows=count_of(rows[step.atom]),
            children=tuple(
                node(s) for s in path.steps if s.link is not None and binders[s.link] == step.atom
            ),
            mean_fanout=mean,
            max_fanout=most,
        )

    checks += _conditions(written.atoms, written)
    for absence in written.all_absences:
        absent = [written.absent[index] for index in absence.atoms]
        where = " and ".join(_conditions(absent, absence))
        checks.append(f"no matching row in {' ⋈ '.join(a.name for a in absent)}{where and f' with {where}'}")
    if uncounted := [atom.name for atom in written.atoms if not atom.counted]:
        checks.append(f"an answer counts once, however many rows of {', '.join(uncounted)} give it")
    width = width_of([atom.variables for atom in written.atoms])
    return PlanBranch(root=node(path.steps[0]), width=width, checks=tuple(checks))


def _conditions(atoms: Sequence[Atom], part: Conjunction | Absence) -> Iterator[str]:
    yield from (_in_words(atom.filter, atom.name) for atom in atoms if atom.filter is not None)
    yield from (comparison.text for comparison in part.comparisons)
    yield from (predicate.text for predicate in part.predicates)


def _in_words(condition: exp.Expr, alias: str) -> str:
    def named(node: exp.Expr) -> exp.Expr | None:
        name = trees.stored_column(node)
        return None if name is None else trees.verbatim(f"{alias}.{name}")

    return write(trees.rewritten(condition, named))


def _fanout(keys: Codes, order: Order) -> tuple[float, int]:
    """The mean and the greatest number of rows that have one of the keys."""
    total = most = 0
    for first in range(0, len(keys), CHUNK):
        _, partners = order.ranges(keys[first : first + CHUNK])
        total, most = total + int(partners.sum()), max(most, int(partners.max()))
    return total / max(1, len(keys)), most
