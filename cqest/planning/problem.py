"""A coded query as a `Problem` for the race."""

from __future__ import annotations

from collections import Counter
from functools import cached_property

import numpy as np

from cqest.counting.problem import Answers, Listing, Sketcher, Walk
from cqest.counting.runs import Runs
from cqest.model.coded import BranchAnswers, CodedBranch, CodedQuery, is_plain_sum
from cqest.planning.branch import Branch
from cqest.planning.conjunction import Reader
from cqest.planning.tree import TableTree, summing_root
from cqest.planning.union import Part, UnionListing, UnionSketcher, UnionWalk
from cqest.runtime.control import Control


class QueryProblem:
    """Unless `answers`, it is only counted. `reader` may come from an earlier problem on the same data."""

    def __init__(self, query: CodedQuery, control: Control, *, answers: bool, reader: Reader | None = None):
        self.query, self.control, self.answers = query, control, answers
        self.reader = reader or Reader(query.sizes)

    def listing(self, budget: float) -> Listing | None:
        if not self.answers and is_plain_sum(self.query):
            return self._sum(self.query.branches[0])
        listings = []
        for part in self.parts:
            found = part.branch.listing(budget)
            if found is None:
                return None
            listings.append(found)
        return UnionListing.within(budget, self.parts, listings)

    def walk(self, budget: float) -> Walk:
        return UnionWalk(self.parts, [part.branch.walk(budget) for part in self.parts])

    def sketcher(self, budget: float) -> Sketcher | None:
        sketchers = []
        for part in self.parts:
            found = part.branch.sketcher(budget)
            if found is None:
                return None
            sketchers.append(found)
        return UnionSketcher(self.parts, sketchers)

    def split(self, answers: Answers) -> list[BranchAnswers]:
        """The answers of each branch that has any."""
        found = []
        for part in self.parts if len(answers) else ():
            branch, positions = self.query.branches[part.index], np.flatnonzero(answers[:, 0] == part.index)
            codes = {v: answers[positions, place].astype(np.int32) for place, v in enumerate(part.columns, 1)}
            rows = {atom: codes.pop(self.reader.row_variable(atom)) for atom in _counted(branch)}
            if len(positions):
                found.append(BranchAnswers(part.index, positions, codes, rows))
        return found

    def _sum(self, branch: CodedBranch) -> Runs:
        tables = list(map(self.reader.table, branch.atoms))
        return Runs(TableTree(tables, None, summing_root(tables)).automaton, self.control)

    @cached_property
    def parts(self) -> list[Part]:
        branches = self.query.branches
        columns = [
            (*branch.head, *map(self.reader.row_variable, _counted(branch) if self.answers else ()))
            for branch in branches
        ]
        group_sizes, width = Counter(branch.group for branch in branches), 1 + max(map(len, columns))
        parts: list[Part] = []
        # Answers are looked for in earlier branches, so the simplest go first.
        for index in sorted(range(len(branches)), key=lambda index: len(branches[index].atoms)):
            group = branches[index].group
            query = self.reader.conjunction(branches[index], self.control, answers=self.answers)
            branch = Branch(query, answers=self.answers or group_sizes[group] > 1)
            earlier = tuple(part for part in parts if branches[part.index].group == group)
            parts.append(Part(index, branch, columns[index], width, earlier))
        return parts


def _counted(branch: CodedBranch) -> list[int]:
    return [index for index, atom in enumerate(branch.atoms) if atom.counted]
