"""The sub-joins that a join optimizer may consider."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from cqest.model.errors import LimitError
from cqest.model.query import Conjunction, Query

MOST_SUBPLANS = 20_000

Subset = tuple[int, ...]


def connected_subsets(branch: Conjunction, max_size: int | None) -> list[Subset]:
    """The sets of atoms that variables or conditions connect, by size and then by their places in FROM."""
    scopes = [{binding.variable for binding in atom.bindings} for atom in branch.atoms]
    links = [{comparison.left, comparison.right} for comparison in branch.comparisons]
    links += [set(predicate.variables) for predicate in branch.predicates]
    ties = [{at for at, scope in enumerate(scopes) if variable in scope} for variable in set().union(*scopes)]
    groups = {frozenset((one, other)) for tie in ties for one in tie for other in tie if one < other}
    for link in links:
        choices = {frozenset[int]()}
        for variable in link:
            choices = {
                chosen | {at} for chosen in choices for at, scope in enumerate(scopes) if variable in scope
            }
        groups |= choices
    touching = [[group for group in groups if atom in group] for atom in range(len(scopes))]
    waiting = [frozenset([atom]) for atom in range(len(scopes))]
    found = set(waiting)
    for subset in waiting:
        for larger in (subset | group for atom in subset for group in touching[atom]):
            if larger not in found and len(larger) <= (max_size or len(scopes)):
                found.add(larger)
                waiting.append(larger)
        if len(found) > MOST_SUBPLANS:
            raise LimitError(
                f"the query has more than {MOST_SUBPLANS:,} connected sub-plans; "
                "pass max_size to take only those of at most that many tables"
            )
    return sorted((tuple(sorted(subset)) for subset in found), key=lambda subset: (len(subset), subset))


def lacks_values(branch: Conjunction, subset: Subset) -> bool:
    """Whether a predicate of the sub-join reads a variable whose first atom is not in it.

    Loading the whole branch keeps only that atom's values, and the other atoms may have more.
    """
    if not branch.predicates:
        return False
    scope = {variable for place in subset for variable in branch.atoms[place].variables}
    read = {v for p in branch.predicates if scope.issuperset(p.variables) for v in p.variables}
    firsts = (next(at for at, atom in enumerate(branch.atoms) if v in atom.variables) for v in read)
    return any(first not in subset for first in firsts)


def sub_join(query: Query, subset: Subset) -> Query:
    """The join of some atoms of the one branch. A NULL key drops a row only if they join on it."""
    (branch,) = query.branches
    strict = {b.variable for atom in branch.atoms for b in atom.bindings if not b.nullable}
    uses = Counter(variable for place in subset for variable in branch.atoms[place].variables)
    comparisons = tuple(c for c in branch.comparisons if c.left in uses and c.right in uses)
    predicates = tuple(p for p in branch.predicates if all(variable in uses for variable in p.variables))
    joined = {variable for variable in uses if uses[variable] > 1}.union(
        *((c.left, c.right) for c in comparisons)
    )
    head = joined.union(*(predicate.variables for predicate in predicates))
    atoms = []
    for atom in (branch.atoms[place] for place in subset):
        bindings = (replace(b, nullable=b.variable not in joined & strict) for b in atom.bindings)
        atoms.append(replace(atom, bindings=tuple(b for b in bindings if b.variable in head)))
    return replace(
        query, branches=(Conjunction(tuple(atoms), tuple(sorted(head)), (), comparisons, predicates),)
    )
