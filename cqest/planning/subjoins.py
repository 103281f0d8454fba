"""The sub-joins of one inner join, counted from one reading of its tables."""

from __future__ import annotations

from collections import Counter

import numpy as np

from cqest.arrays.types import Floats
from cqest.hypertree.join_tree import join_tree
from cqest.model.coded import CodedAtom, CodedBranch, CodedQuery
from cqest.model.errors import LimitError
from cqest.model.query import Conjunction
from cqest.planning.conjunction import Reader
from cqest.planning.problem import QueryProblem
from cqest.runtime.control import Control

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


class SubJoins:
    """`coded` is the data of `branch` with all NULLs kept."""

    def __init__(self, branch: Conjunction, coded: CodedQuery, control: Control):
        self.coded, self.control = coded, control
        (self.branch,) = coded.branches
        self.strict = {b.variable for atom in branch.atoms for b in atom.bindings if not b.nullable}
        self._reader = Reader(coded.sizes)
        self._messages: dict[tuple[frozenset[int], int | None], Floats] = {}
        self._held = 0
        self._atoms: dict[tuple[int, frozenset[int]], CodedAtom] = {}

    def shared_sum(self, subset: Subset) -> int | None:
        """The count by messages that other sub-joins share, if it is an acyclic join on single columns."""
        self.control.check()
        atoms, whole = [self.branch.atoms[atom] for atom in subset], self._restricted(subset)
        parents = join_tree(
            [atom.columns for atom in atoms], min(range(len(atoms)), key=lambda a: atoms[a].rows)
        )
        if parents is None or whole.comparisons or whole.predicates:
            return None
        below: dict[int | None, list[tuple[frozenset[int], int | None]]] = {at: [] for at in (*parents, None)}
        if self._held > self.control.memory / 4:
            self._messages, self._held = {}, 0
        for at, parent in reversed(parents.items()):
            shared = [v for v in atoms[at].columns if parent is not None and v in atoms[parent].columns]
            if len(shared) != (parent is not None):
                return None
            key = (frozenset([subset[at]]).union(*(part for part, _ in below[at])), min(shared, default=None))
            if key not in self._messages:
                self._messages[key] = self._message(atoms[at], below[at], key[1])
                self._held += self._messages[key].nbytes
            below[parent].append(key)
        count = self._messages[below[None][0]][0]
        return int(count) if count < 2**53 else None

    def _message(
        self, atom: CodedAtom, below: list[tuple[frozenset[int], int | None]], shared: int | None
    ) -> Floats:
        """For each value of `shared`, the rows of the join of the atom with the sub-joins below it."""
        weights = np.ones(atom.rows)
        with np.errstate(over="ignore", invalid="ignore"):
            for part, variable in below:
                assert variable is not None
                weights *= np.take(self._messages[part, variable], atom.columns[variable])
            if shared is None:
                return weights.sum(keepdims=True)
        message = np.asarray(np.bincount(atom.columns[shared], weights, self.coded.sizes[shared]), float)
        if shared in self.strict and shared in self.coded.null_codes:
            message[self.coded.null_codes[shared]] = 0
        return message

    def problem(self, subset: Subset) -> QueryProblem:
        whole = self._restricted(subset)
        uses = Counter(variable for atom in whole.atoms for variable in atom.columns)
        compared = {variable for c in whole.comparisons for variable in (c.left, c.right)}
        joined = compared | {variable for variable in uses if uses[variable] > 1}
        head = joined.union(*(predicate.variables for predicate in whole.predicates))
        atoms = tuple(self._atom(atom, head, joined & self.strict) for atom in subset)
        branch = CodedBranch(atoms, tuple(sorted(head)), (), whole.comparisons, whole.predicates)
        query = CodedQuery((branch,), self.coded.sizes, self.coded.null_codes)
        return QueryProblem(query, self.control, answers=False, reader=self._reader)

    def _restricted(self, subset: Subset) -> CodedBranch:
        atoms = tuple(self.branch.atoms[atom] for atom in subset)
        scope = {variable for atom in atoms for variable in atom.columns}
        comparisons = tuple(c for c in self.branch.comparisons if {c.left, c.right} <= scope)
        predicates = tuple(p for p in self.branch.predicates if scope.issuperset(p.variables))
        return CodedBranch(atoms, (), (), comparisons, predicates)

    def _atom(self, index: int, wanted: set[int], not_null: set[int]) -> CodedAtom:
        atom = self.branch.atoms[index]
        dropping = frozenset(not_null.intersection(atom.columns, self.coded.null_codes))
        if dropping and (index, dropping) not in self._atoms:
            keep = np.logical_and.reduce([atom.columns[v] != self.coded.null_codes[v] for v in dropping])
            columns = {variable: column[keep] for variable, column in atom.columns.items()}
            self._atoms[index, dropping] = CodedAtom(atom.name, columns, int(keep.sum()), True)
        atom = self._atoms.get((index, dropping), atom)
        return CodedAtom(atom.name, {v: c for v, c in atom.columns.items() if v in wanted}, atom.rows, True)
