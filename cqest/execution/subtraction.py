"""Counts what has no match as everything less what has one, which takes no pass over the answers.

That is exact however little is left, and a walk would then find next to nothing. For a sample the same is
done for each value of a variable, and the values that no answer has are dropped before the walk goes on.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from cqest.arrays.types import Floats
from cqest.counting.exact.count import EXACT_FLOATS
from cqest.counting.problem import ExactAnswers
from cqest.counting.race import schedule
from cqest.execution.problem import QueryProblem, Ranks
from cqest.model.coded import CodedAbsence, CodedBranch
from cqest.planning.budget import Budget
from cqest.planning.plan import BranchPlan, QueryPlan
from cqest.planning.planner import outline
from cqest.relations.query import JoinQuery
from cqest.relations.reduce import follow_keys, reduce_query
from cqest.relations.semirings import Counts
from cqest.relations.sums import sum_up
from cqest.relations.table import Batch, Table
from cqest.relations.tree import JoinTree

_MOST_SUBTRACTED = 4
"""Of one branch's absences: n of them make 2**n counts."""


@dataclass
class _Term:
    """A part of the count of branch `index`. `problem` lives until it has given `count`, and `by_value`."""

    index: int
    sign: int
    branch: CodedBranch
    problem: QueryProblem | None = None
    count: int | None = None
    by_value: dict[int, Floats] = field(default_factory=dict)


class SubtractingProblem(QueryProblem):
    """Races the subtraction against the query's own listing, once the first walk has not settled."""

    def exact(self, budget: float) -> ExactAnswers | None:
        if budget <= schedule.FIRST_BUDGET or not self._terms:
            return super().exact(budget)
        if self.plan.answers:
            if any(branch.walk for branch in self.plan.branches):
                schedule.if_it_fits(self.drop_unused_values, budget)
            return super().exact(budget)
        if budget < math.inf:
            return schedule.if_it_fits(super().exact, budget) or self.subtracted(budget)
        for work in schedule.budgets(schedule.FIRST_BUDGET):
            if (found := schedule.if_it_fits(self.exact, work)) is not None:
                return found
            if Budget(work, self.control.free, self.control.memory).is_bound_by_memory:
                break
        return super().exact(budget)

    @cached_property
    def _terms(self) -> list[_Term]:
        """Empty if nothing is subtracted."""
        branches = self.query.branches
        across = [[part for part in b.all_absences if _is_subtracted(part, b)] for b in branches]
        overlap = len({branch.group for branch in branches}) < len(branches)
        if overlap or not 0 < max(map(len, across)) <= _MOST_SUBTRACTED:
            return []
        return [
            _Term(index, *signed)
            for index, (branch, absences) in enumerate(zip(branches, across, strict=True))
            if absences or not self.plan.answers
            for signed in _signed_branches(branch, absences)
        ]

    def subtracted(self, budget: float) -> ExactAnswers | None:
        """None unless something is subtracted, and each term can be counted within the budget."""
        if not self._terms or not all(self._count(term, budget) for term in self._terms):
            return None
        return Ranks(sum(term.sign * (term.count or 0) for term in self._terms))

    def drop_unused_values(self, budget: float) -> None:
        """Once the terms can be counted, takes out the head's values that they leave no answer."""
        if self.subtracted(budget) is None:
            return
        terms, self._terms = self._terms, []
        for index in dict.fromkeys(term.index for term in terms):
            own, query = [term for term in terms if term.index == index], self.plan.branches[index].written
            used = [] if sum(term.sign * (term.count or 0) for term in own) else [Table.empty([], [])]
            is_exact = sum(term.count or 0 for term in own) < EXACT_FLOATS
            for variable in own[0].by_value if is_exact else ():
                if all(variable in term.by_value for term in own):
                    left = sum(term.sign * term.by_value[variable] for term in own)
                    codes = np.flatnonzero(left).astype(np.int32)
                    used.append(Table.of(Batch({variable: codes}, len(codes)), [variable], query.sizes))
            query = reduce_query(query.using((*query.tables, *used)))
            self._adopt_branch(index, BranchPlan(query, query))

    def _count(self, term: _Term, budget: float) -> bool:
        if term.count is not None:
            return True
        if term.problem is None:
            query = replace(self.query, branches=(term.branch,))
            plan = QueryPlan(False, False) if self.plan.answers else outline(query, answers=False)
            term.problem = QueryProblem(query, plan, self.control, self.tables)
            for branch in term.problem.plan.branches:
                keyed = follow_keys(branch.written)
                term.problem._adopt_branch(0, BranchPlan(keyed, keyed))
        if (listing := term.problem.exact(budget)) is None:
            return False
        if self.plan.answers and (bags := term.problem.bags("sum", budget)):
            sums = {variable: _runs_by_value(bags[0], variable) for variable in term.branch.head}
            # Each answer has a run, so equal totals mean that it has just one.
            term.by_value = {variable: runs for variable, runs in sums.items() if runs.sum() == listing.count}
        term.problem, term.count = None, listing.count
        return True


def _runs_by_value(bags: JoinQuery, variable: int) -> Floats:
    tables = [table.distinct() for table in bags.tables]
    tree = JoinTree.of(tables, next(at for at, table in enumerate(tables) if variable in table.scope))
    sums = sum_up(tree.for_sums([variable]), Counts(np.float64, bags.control), bags.control)[-1]
    return sums.astype(np.float64)


def _is_subtracted(absence: CodedAbsence, branch: CodedBranch) -> bool:
    """It must read only the head, or else one answer could have joined rows with a match and without."""
    read, is_empty = branch.read_by(absence), not all(branch.absent[index].rows for index in absence.atoms)
    is_local = any(read.issubset(atom.variables) for atom in branch.atoms)
    return read.issubset(branch.head) and not (is_local or is_empty)


def _signed_branches(
    branch: CodedBranch, subtracted: Sequence[CodedAbsence]
) -> Iterator[tuple[int, CodedBranch]]:
    """Inclusion and exclusion: in each branch some of the absences must have a match, and the rest may."""
    moved = {index for absence in subtracted for index in absence.atoms}
    kept = [absence for absence in branch.all_absences if moved.isdisjoint(absence.atoms)]
    places = {old: new for new, old in enumerate(index for absence in kept for index in absence.atoms)}
    rest = replace(
        branch,
        absent=tuple(branch.absent[index] for index in places),
        absences=tuple(replace(part, atoms=tuple(map(places.__getitem__, part.atoms))) for part in kept),
    )
    for size in range(len(subtracted) + 1):
        for chosen in combinations(subtracted, size):
            atoms = (branch.absent[index] for absence in chosen for index in absence.atoms)
            matched = replace(
                rest,
                atoms=(*branch.atoms, *atoms),
                comparisons=sum((absence.comparisons for absence in chosen), branch.comparisons),
                predicates=sum((absence.predicates for absence in chosen), branch.predicates),
            )
            yield (-1) ** size, matched
