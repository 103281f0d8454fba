"""The sub-joins of one inner join, counted from one reading of its tables."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cqest.counting.exact.count import EXACT_FLOATS
from cqest.execution.problem import QueryProblem
from cqest.model.coded import CodedAtom, CodedBranch, CodedQuery
from cqest.model.query import Conjunction
from cqest.planning.planner import outline
from cqest.planning.subsets import Subset
from cqest.relations.atoms import AtomTables
from cqest.relations.semirings import Counts
from cqest.relations.sums import sum_up
from cqest.relations.tree import JoinTree
from cqest.runtime.control import Control

_Subtree = tuple[frozenset[int], int | None]
"""The atoms at and below a node, and the variable that joins it to its parent."""


class SubJoins:
    """`coded` is the data of `branch` with all NULLs kept."""

    def __init__(self, branch: Conjunction, coded: CodedQuery, control: Control):
        self.coded, self.control = coded, control
        (self.branch,) = coded.branches
        self.strict = {b.variable for atom in branch.atoms for b in atom.bindings if not b.nullable}
        self._tables, self._floats = AtomTables(coded.sizes), Counts(np.float64, control)
        self._whole = list(map(self._tables.table, self.branch.atoms))
        self._data = control.hold(coded.nbytes, "the tables")
        self._messages: dict[_Subtree, NDArray] = {}
        self._account, self._room = control.hold(0, "the sums of the sub-plans"), control.free / 4
        self._atoms: dict[tuple[int, frozenset[int]], CodedAtom] = {}

    def shared_sum(self, subset: Subset) -> int | None:
        """The count by messages that other sub-joins share, if it is an acyclic join on single columns."""
        self.control.check()
        tables, rest = [self._whole[atom] for atom in subset], self._restricted(subset)
        tree = JoinTree.if_acyclic(tables, min(range(len(tables)), key=lambda at: tables[at].count))
        if tree is None or rest.comparisons or rest.predicates:
            return None
        keys = [tree.join_key(at) for at in range(len(tables))]
        if any(len(key) != 1 for key in keys[:-1]) or any(a.multiplicities is not None for a in rest.atoms):
            return None
        if self._account.size > self._room:
            self._messages.clear()
            self._account.close()
        nodes, subtrees = tree.for_sums(), list[_Subtree]()
        for node, place, key in zip(nodes, tree.places, keys, strict=True):
            atoms = frozenset([subset[place]]).union(*(subtrees[child][0] for child, _ in node.children))
            subtrees.append((atoms, min(key, default=None)))

        def keep(node: int, message: NDArray) -> NDArray:
            key = subtrees[node][1]
            if key in self.strict and key in self.coded.null_codes:
                message = message.copy()
                message[self.coded.null_codes[key]] = 0
            self._account.resize(self._account.size + message.nbytes)
            self._messages[subtrees[node]] = message
            return message

        known = {
            at: self._messages[subtree] for at, subtree in enumerate(subtrees) if subtree in self._messages
        }
        count = sum_up(nodes, self._floats, self.control, known=known, adjust=keep)[-1][0]
        return int(count) if count < EXACT_FLOATS else None

    def problem(self, subset: Subset, method: str) -> QueryProblem:
        whole = self._restricted(subset)
        uses = Counter(variable for atom in whole.atoms for variable in atom.columns)
        compared = {variable for c in whole.comparisons for variable in (c.left, c.right)}
        joined = compared | {variable for variable in uses if uses[variable] > 1}
        head = joined.union(*(predicate.variables for predicate in whole.predicates))
        atoms = tuple(self._atom(atom, head, joined & self.strict) for atom in subset)
        branch = CodedBranch(atoms, tuple(sorted(head)), (), whole.comparisons, whole.predicates)
        query = CodedQuery((branch,), self.coded.sizes, self.coded.null_codes)
        return QueryProblem(query, outline(query, answers=False, method=method), self.control, self._tables)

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
            times = None if atom.multiplicities is None else atom.multiplicities[keep]
            self._atoms[index, dropping] = CodedAtom(atom.name, columns, int(keep.sum()), True, times)
        atom = self._atoms.get((index, dropping), atom)
        return replace(atom, columns={v: c for v, c in atom.columns.items() if v in wanted}, counted=True)
