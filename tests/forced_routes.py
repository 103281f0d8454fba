"""Each way to share a query with DuckDB, forced on it whatever the hints say."""

import random
from collections import Counter
from contextlib import contextmanager
from dataclasses import replace
from itertools import permutations
from unittest.mock import patch

from cqest.model import costs
from cqest.planning.planner import outline
from cqest.planning.routes import Route, as_whole_joins, exports, rewrites, routes
from cqest.planning.routes.rewrites import whole_members
from cqest.planning.routes.sizes import column_of


def _each_branch(query, change):
    return replace(query, branches=tuple(map(change, query.branches)))


def _whole(query, cap):
    return _each_branch(query, lambda b: rewrites.fuse(b, some, cap) if (some := whole_members(b)) else b)


def _parts(query, rng):
    def fuse_some(branch):
        if branch.absences:
            return branch
        counted = rng.choice(branch.atoms).counted
        alike = [index for index, atom in enumerate(branch.atoms) if atom.counted == counted]
        return rewrites.fuse(branch, rng.sample(alike, rng.randint(1, len(alike))), rng.choice([5, 10**6]))

    return _each_branch(query, fuse_some)


def _semi_joins(query, rng):
    def reduce_all(branch):
        atoms = list(branch.atoms)
        for (index, atom), (_, other) in permutations(enumerate(branch.atoms), 2):
            for binding in atom.bindings:
                if binding.variable in other.variables and not binding.nullable and column_of(binding):
                    atoms[index] = rewrites.reduce_by(atoms[index], other, binding.variable)
        return replace(branch, atoms=tuple(atoms))

    return _each_branch(query, reduce_all)


def _grouped(query, rng):
    atoms = [atom for branch in query.branches for atom in branch.atoms + branch.absent]
    may_group = outline(query, answers=False).is_one_sum or not any(atom.counted for atom in atoms)
    exact = all(map(exports.is_exact, query.variables))
    if not may_group or not exact or (query.columns and atoms[0].counted):
        return query
    return _each_branch(query, lambda b: replace(b, atoms=tuple(replace(a, grouped=True) for a in b.atoms)))


def _late(query, rng):
    """Only rows that are the same each time can be read twice."""
    if any(atom.fallback for branch in query.branches for atom in branch.atoms + branch.absent):
        return query
    query = rng.choice([query, as_whole_joins(query)])
    groups = Counter(branch.group for branch in query.branches)

    def leave_outputs(branch):
        exact = all(exports.is_exact(query.variables[variable]) for variable in branch.head)
        if branch.is_one_atom and not branch.atoms[0].counted and exact and groups[branch.group] == 1:
            branch = rewrites.list_distinct(branch)
        return replace(branch, atoms=tuple(replace(atom, late=True) for atom in branch.atoms))

    return _each_branch(query, leave_outputs)


REWRITES = {
    "whole": lambda query, rng: _whole(query, 10**6),
    "cut short": lambda query, rng: _whole(query, rng.choice([0, 1, 3, 10])),
    "parts": _parts,
    "semi-joins": _semi_joins,
    "grouped": _grouped,
    "late": _late,
}
ROUTES = (*REWRITES, "hints")


@contextmanager
def forced(name):
    """Yields a list that gains each route which moves work into DuckDB. "hints" takes any table for large."""
    taken = []

    def chosen(query, hints, **options):
        if name == "hints":
            found = routes(query, hints, **options)
        else:
            found = [Route(REWRITES[name](query, random.Random(len(taken)))), Route(query)]
        for route in found:
            taken.extend([route] * (route.query.branches != query.branches))
            yield route

    with (
        patch("cqest.api.queries.routes", chosen),
        patch.multiple(costs, ROUTED_ROWS=1, ROUTED_INTEGER_ROWS=1),
    ):
        yield taken
