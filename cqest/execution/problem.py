"""Runs a query's plan as a `Problem`, and asks for a better plan whenever the race raises the budget."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

from cqest.counting.exact.count import count_rows
from cqest.counting.language import Language
from cqest.counting.problem import Answers, ExactAnswers, Sketcher, Walk
from cqest.counting.race import schedule
from cqest.execution.automaton import TableAutomaton
from cqest.execution.membership import testing_membership
from cqest.execution.operators import Operators
from cqest.execution.ranges import RangeAnswers
from cqest.execution.union import UnionAnswers, UnionBranch, UnionSketcher, UnionWalk
from cqest.model import costs
from cqest.model.coded import BranchAnswers, CodedBranch, CodedQuery
from cqest.model.errors import LimitError
from cqest.planning import planner
from cqest.planning.budget import Budget
from cqest.planning.describe import only_tested
from cqest.planning.plan import BranchPlan, QueryPlan
from cqest.relations.atoms import AtomTables
from cqest.relations.query import JoinQuery
from cqest.relations.tree import JoinTree
from cqest.runtime.control import Control

Method = TypeVar("Method")


class QueryProblem:
    """`plan` is the latest plan. `tables` may come from an earlier problem on the same data.

    With `heads`, answers have the values of the head even if no rows are drawn.
    """

    def __init__(
        self,
        query: CodedQuery,
        outline: QueryPlan,
        control: Control,
        tables: AtomTables | None = None,
        *,
        heads: bool = False,
    ):
        self.query, self.control, self.tables = query, control, tables or AtomTables(query.sizes)
        control.suspect = only_tested(query)
        self._account = control.hold(0, "indexing the tables")
        self._adopt(planner.with_data(outline, query, self.tables, control, testing_membership))
        overlap = len({branch.group for branch in query.branches}) < len(query.branches)
        self._operators = Operators(control, answers=outline.answers or overlap or heads)
        self.parts = self._union()

    def exact(self, budget: float) -> ExactAnswers | None:
        if self.plan.sum_tree is not None:
            return Ranks(self._sum(self.plan.sum_tree))
        listings = self._of_each_branch("exact", budget, partial(self._exact, budget))
        return None if listings is None else UnionAnswers.within(budget, self.control, self.parts, listings)

    def walk(self, budget: float) -> Walk:
        walks = [self._replan(part.index, "walk", budget).walk for part in self.parts]
        return UnionWalk(self.parts, [self._operators.walk(walk) for walk in walks if walk is not None])

    def sketcher(self, budget: float) -> Sketcher | None:
        sketchers = self._of_each_branch(
            "fpras", budget, partial(self._start, "fpras", Language.sketcher, budget)
        )
        return None if sketchers is None else UnionSketcher(self.parts, sketchers)

    def bags(self, method: str, budget: float) -> list[JoinQuery] | None:
        """Each of `parts` over acyclic bags, by the planner's rules for "sum" or "fpras"."""
        return self._of_each_branch(method, budget, lambda index: self.plan.branches[index].bags)

    def starts_exactly(self) -> bool:
        """Plan as `auto` does at first, and say whether that is an exact count."""
        if self.plan.is_one_sum or schedule.if_it_fits(self.exact, schedule.FIRST_BUDGET) is not None:
            return True
        self.walk(schedule.FIRST_BUDGET)
        return False

    def split(self, answers: Answers) -> list[BranchAnswers]:
        """The answers of each branch that has any."""
        if self.plan.is_one_sum and len(answers):
            return [BranchAnswers(0, np.arange(len(answers)), {}, {0: answers[:, 0]})]
        found = []
        for part in self.parts if len(answers) else ():
            branch, positions = self.query.branches[part.index], np.flatnonzero(answers[:, 0] == part.index)
            codes = {v: answers[positions, place].astype(np.int32) for place, v in enumerate(part.columns, 1)}
            rows = {atom: codes.pop(self.tables.row_variable(atom)) for atom in _counted(branch)}
            for atom in rows:
                if (times := branch.atoms[atom].multiplicities) is not None:
                    rows[atom] = np.searchsorted(np.cumsum(times), rows[atom], "right").astype(np.int32)
            if len(positions):
                found.append(BranchAnswers(part.index, positions, codes, rows))
        return found

    def _sum(self, tree: JoinTree) -> int:
        atoms = [self.query.branches[0].atoms[place] for place in tree.places]
        times = {at: atom.multiplicities for at, atom in enumerate(atoms) if atom.multiplicities is not None}
        return count_rows(tree.for_sums(), self.control, times)

    def _adopt(self, plan: QueryPlan) -> None:
        self._account.resize(plan.nbytes)
        self.plan = plan

    def _adopt_branch(self, index: int, branch: BranchPlan) -> BranchPlan:
        branches = self.plan.branches
        if branch is not branches[index]:
            self._adopt(replace(self.plan, branches=(*branches[:index], branch, *branches[index + 1 :])))
        return branch

    def _replan(self, index: int, method: str, work: float) -> BranchPlan:
        budget = Budget(work, self.control.free, self.control.memory)
        return self._adopt_branch(
            index, planner.plan(self.plan.branches[index], method, self._operators, budget)
        )

    def _of_each_branch(
        self, method: str, work: float, start: Callable[[int], Method | None]
    ) -> list[Method] | None:
        """The exact count or the FPRAS, if every branch can plan it within `work`, and then start it."""
        found = []
        for part in self.parts:
            if work == math.inf:
                self._plan_in_full(part.index, method)
            else:
                self._replan(part.index, method, work)
            if (started := start(part.index)) is None:
                return None
            found.append(started)
        return found

    def _exact(self, work: float, index: int) -> tuple[ExactAnswers, TableAutomaton | RangeAnswers] | None:
        branch = self.plan.branches[index]
        if branch.bags is None and branch.ranges and branch.ranges.exact_work <= work:
            found = self._operators.exact(branch.ranges)
            return found, found
        return self._start("exact", Language.exact, work / 4, index)

    def _start(
        self, method: str, start: Callable[[Language, float], Method | None], work: float, index: int
    ) -> tuple[Method, TableAutomaton] | None:
        branch = self.plan.branches[index]
        if branch.bags is None or _setup_work(branch.bags, method) > work:
            return None
        exact = self._adopt_branch(index, planner.with_exact_tree(branch)).exact
        assert exact is not None
        language, automaton = self._operators.language(exact)
        started = start(language, work)
        return None if started is None else (started, automaton)

    def _plan_in_full(self, index: int, method: str) -> None:
        """Small budgets go first, since they choose small bags. Listing ranges takes time, but no memory."""
        for work in schedule.budgets(schedule.FIRST_BUDGET):
            budget = Budget(work, self.control.free, self.control.memory)
            branch = self._replan(index, method, work)
            ranges = branch.ranges if method == "exact" else None
            if branch.bags is not None or (
                ranges and (ranges.exact_work <= work or budget.is_bound_by_memory)
            ):
                return
            if budget.is_bound_by_memory:
                break
        names = ", ".join(table.name for table in self.plan.branches[index].query.tables)
        raise LimitError(
            f"the bags that join {names} need more than {budget.rows:,.0f} rows, which is all "
            f"that fits in memory; use method='auto' with epsilon > 0, or raise {self.control.ledger.setting}"
        )

    def _union(self) -> list[UnionBranch]:
        branches = self.query.branches
        columns = [
            (*branch.head, *map(self.tables.row_variable, _counted(branch) if self.plan.answers else ()))
            for branch in branches
        ]
        width, parts = 1 + max(map(len, columns)), list[UnionBranch]()
        # Answers are looked for in earlier branches, so the simplest go first.
        order = sorted(range(len(self.plan.branches)), key=lambda index: len(branches[index].atoms))
        for place, index in enumerate(order):
            group, query = branches[index].group, self.plan.branches[index].written
            earlier = tuple(part for part in parts if branches[part.index].group == group)
            is_tested = not query.is_empty and any(branches[at].group == group for at in order[place + 1 :])
            membership = self._operators.membership(query) if is_tested else None
            parts.append(UnionBranch(index, columns[index], width, earlier, membership))
        return parts


@dataclass(frozen=True)
class Ranks:
    """A count. As answers, they are the row numbers of one atom."""

    count: int

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        return self.unrank(rng.integers(self.count, size=n))

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        return ranks[:, None]


def _setup_work(bags: JoinQuery, method: str) -> float:
    """What a method costs before it can say what the rest would. A sum is always worth it."""
    if method == "fpras":
        return costs.SKETCH_SETUP_WORK * bags.rows
    return costs.SUBSET_ROW_WORK * bags.rows if bags.existential else 0


def _counted(branch: CodedBranch) -> list[int]:
    return [index for index, atom in enumerate(branch.atoms) if atom.counted]
