"""Counts what has no match as everything less what has one, which takes no pass over the answers.

That is exact however little is left, and a walk would then find next to nothing.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations

from cqest.counting.problem import ExactAnswers
from cqest.counting.race import schedule
from cqest.execution.problem import QueryProblem, Ranks
from cqest.model.coded import CodedAbsence, CodedBranch
from cqest.planning.budget import Budget
from cqest.planning.planner import outline

_MOST_SUBTRACTED = 4
"""Of one branch's absences: n of them make 2**n counts."""


class SubtractingProblem(QueryProblem):
    """A count races the subtraction against the query's own listing, once the first walk has not settled."""

    def exact(self, budget: float) -> ExactAnswers | None:
        if self.plan.answers or budget <= schedule.FIRST_BUDGET or not self._terms:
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
    def _terms(self) -> list[tuple[int, CodedBranch | QueryProblem | int]]:
        """Each sign, with a branch, then its problem, and then its count. Empty if nothing is subtracted."""
        branches = self.query.branches
        across = [[part for part in b.all_absences if _is_subtracted(part, b)] for b in branches]
        overlap = len({branch.group for branch in branches}) < len(branches)
        if overlap or not 0 < max(map(len, across)) <= _MOST_SUBTRACTED:
            return []
        return [term for pair in zip(branches, across, strict=True) for term in _signed_branches(*pair)]

    def subtracted(self, budget: float) -> ExactAnswers | None:
        """None unless something is subtracted, and each term can be counted within the budget."""
        total = 0
        for place, (sign, term) in enumerate(self._terms):
            if isinstance(term, CodedBranch):
                query = replace(self.query, branches=(term,))
                term = QueryProblem(query, outline(query, answers=False), self.control, self.tables)
                self._terms[place] = sign, term
            if isinstance(term, QueryProblem):
                if (listing := term.exact(budget)) is None:
                    return None
                term = listing.count
                self._terms[place] = sign, term
            total += sign * term
        return Ranks(total) if self._terms else None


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
