"""The best way to count or walk one branch within a budget of work."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TypeVar

from cqest.counting.language import Language
from cqest.counting.problem import Listing, Sketcher
from cqest.counting.race import schedule
from cqest.model import costs
from cqest.model.errors import LimitError
from cqest.planning.bag_walk import BagWalk
from cqest.planning.checks import Check, present_in
from cqest.planning.conjunction import Conjunction
from cqest.planning.covers import covering, over_bags, row_limit, without_answers
from cqest.planning.eliminate import Elimination, relax
from cqest.planning.inequalities import join_inequalities
from cqest.planning.membership import Membership
from cqest.planning.project import project_small
from cqest.planning.shrink import attach_lookups, shrink
from cqest.planning.table import Table
from cqest.planning.tree import TableTree, is_acyclic, promising_roots
from cqest.planning.tree_walk import TreeWalk, loosen

Result = TypeVar("Result")

_MOST_ROOTS = 4
_USUAL_TRIALS = 1000


class Branch:
    """What is learnt at one budget is kept for the next, so budgets must come in a reproducible order."""

    def __init__(self, query: Conjunction, *, answers: bool):
        self.original = self.query = shrink(query)
        self.answers, self.control = answers, query.control
        self._projected_at = self._joined_at = -1.0
        self._relaxed: Elimination | None = None
        self._covers: dict[frozenset[Check], tuple[float, Conjunction | None]] = {}
        self._walked: dict[Conjunction | None, tuple[Conjunction, list[int]]] = {}
        self._memberships: dict[Conjunction, Membership] = {}
        self._piloted = False
        self._best_walk: TreeWalk | None = None
        self._bag_walk: BagWalk | None = None
        self._languages: dict[Conjunction, tuple[Language, TableTree]] = {}

    @cached_property
    def membership(self) -> Membership:
        return self._membership_of(self.original)

    def _membership_of(self, query: Conjunction) -> Membership:
        if query not in self._memberships:
            self._memberships[query] = Membership(query)
        return self._memberships[query]

    def listing(self, budget: float) -> tuple[Listing, TableTree] | None:
        if budget == math.inf:
            return self._at_any_cost(self._listing)
        return self._listing(budget, budget / 4)

    def sketcher(self, budget: float) -> tuple[Sketcher, TableTree] | None:
        if budget == math.inf:
            return self._at_any_cost(self._sketcher)
        return self._sketcher(budget, budget)

    def _sketcher(self, budget: float, own_budget: float = math.inf) -> tuple[Sketcher, TableTree] | None:
        self._join_inequalities(budget)
        acyclic = self._covering(self._limit(budget), self.query.checks)
        if acyclic is None or costs.SKETCH_SETUP_WORK * acyclic.rows > own_budget:
            return None
        language, tree = self._language(acyclic)
        sketcher = language.sketcher(own_budget)
        return None if sketcher is None else (sketcher, tree)

    def walk(self, budget: float) -> BagWalk | TreeWalk:
        self._join_inequalities(budget)
        limit = self._limit(budget)
        if self.query.existential and not self.query.is_empty:
            walk = self._tree_walk(limit)
            return self.walk(budget) if self._replaced_slow_search(walk) else walk
        elimination = self._elimination(limit)
        if self._bag_walk is None or self._bag_walk.elimination is not elimination:
            self._bag_walk = BagWalk(elimination, self.control, answers=self.answers)
        return self._bag_walk

    def first_tree(self, exact: bool) -> tuple[Sequence[Table], list[str]]:
        """The bags that `auto` starts with, and the conditions that they leave to checks."""
        if exact:
            acyclic = self._covering(self._limit(schedule.FIRST_BUDGET), self.query.checks)
            assert acyclic is not None
            return acyclic.tables, []
        walk = self.walk(schedule.FIRST_BUDGET)
        if isinstance(walk, TreeWalk):
            return walk.tables, walk.conditions
        elimination = walk.elimination
        relaxed = [factor.table for step in elimination.steps for factor, _ in step.relaxed]
        checks = [*map(present_in, relaxed), *elimination.checks]
        bags = elimination.bags
        widest = [bag for bag in bags if not any(bag.scope < other.scope for other in bags)]
        return widest, list(dict.fromkeys(check.text for check in checks))

    def _elimination(self, limit: float) -> Elimination:
        if self._relaxed is None or self._relaxed.next_limit <= limit:
            found = relax(self.query, limit)
            # A larger limit can lead the greedy choices astray.
            if self._relaxed is None or found.is_complete or found.log_bound < self._relaxed.log_bound:
                self._relaxed = found
            self._relaxed.next_limit = max(found.next_limit, math.nextafter(limit, math.inf))
        return self._relaxed

    def _limit(self, budget: float) -> float:
        return row_limit(self.query, budget)

    def _project(self, budget: float) -> None:
        if self._limit(budget) > self._projected_at:
            self._projected_at = self._limit(budget)
            self._rewrite(project_small(self.query, self._projected_at))

    def _join_inequalities(self, budget: float) -> None:
        """Not at the first budget: most inequalities pass often, and the walk is then done at once."""
        if budget > schedule.FIRST_BUDGET and self._limit(budget) > self._joined_at:
            self._joined_at = self._limit(budget)
            self._rewrite(join_inequalities(self.query, self._joined_at))

    def _rewrite(self, query: Conjunction) -> None:
        if query is not self.query:
            self.query, self._relaxed = query, None
            self._covers, self._walked, self._languages = {}, {}, {}

    def _listing(self, budget: float, own_budget: float = math.inf) -> tuple[Listing, TableTree] | None:
        self._join_inequalities(budget)
        self._project(budget)
        acyclic = self._covering(self._limit(budget), self.query.checks)
        if acyclic is None or (acyclic.existential and costs.SUBSET_ROW_WORK * acyclic.rows > own_budget):
            return None
        language, tree = self._language(acyclic)
        listing = language.listing(own_budget)
        return None if listing is None else (listing, tree)

    def _at_any_cost(self, attempt: Callable[[float], Result | None]) -> Result:
        for budget in schedule.budgets(schedule.FIRST_BUDGET):
            result = attempt(budget)
            if result is not None:
                return result
            if self._limit(budget) < budget / costs.BAG_ROW_WORK:
                break
        names = ", ".join(table.name for table in self.query.tables)
        raise LimitError(
            f"the bags that join {names} need more than {self._limit(budget):,.0f} rows, which is all "
            "that fits in memory; use method='auto' with epsilon > 0, or raise DuckDB's memory_limit"
        )

    def _language(self, acyclic: Conjunction) -> tuple[Language, TableTree]:
        if acyclic not in self._languages:
            tables = attach_lookups(acyclic).tables if acyclic.existential else acyclic.tables
            tree = TableTree(tables, acyclic.head, promising_roots(tables, acyclic.head)[0])
            self._languages[acyclic] = Language(tree.automaton, self.control, answers=self.answers), tree
        return self._languages[acyclic]

    def _covering(self, limit: float, checks: Collection[Check]) -> Conjunction | None:
        """The same query over acyclic bags that cover `checks`, if they fit."""
        query = self.query
        if not checks and not query.is_empty and is_acyclic(query.tables):
            return query
        tried, found = self._covers.get(frozenset(checks), (-1.0, None))
        if found is None and tried < limit:
            found = self._find_cover(limit, checks)
            self._covers[frozenset(checks)] = limit, found
        return found

    def _find_cover(self, limit: float, checks: Collection[Check]) -> Conjunction | None:
        if self.query.is_empty:
            return without_answers(self.query)
        if self.query.existential:
            return covering(self.query, limit, checks)
        relaxed = self._elimination(limit)
        if relaxed.log_bound == -math.inf or (relaxed.is_complete and not relaxed.checks):
            return over_bags(self.query, relaxed)
        # Covering the checks too is seldom cheaper than the tables alone.
        return covering(self.query, limit, checks, greedy=relaxed.is_complete)

    def _replaced_slow_search(self, walk: TreeWalk) -> bool:
        """Join the inequalities at once, whatever the budget, if the first trials would cost more."""
        query, piloted, self._piloted = self.query, self._piloted, True
        if piloted or not any(check.order and not check.scope <= query.head for check in query.checks):
            return False
        cost = max(schedule.FIRST_BUDGET, costs.BAG_ROW_WORK * query.rows * math.log2(query.rows + 1))
        if walk.tests_slower_than(cost / _USUAL_TRIALS):
            self._rewrite(join_inequalities(query, self._limit(cost)))
        if self.query is not query:
            self._best_walk = None
        return self.query is not query

    def _tree_walk(self, limit: float) -> TreeWalk:
        """Walk the bags if they fit, and else an acyclic part, from the root with the least bound."""
        query = self.query
        bags = self._covering(limit, [check for check in query.checks if not check.scope <= query.head])
        if bags not in self._walked:
            acyclic = attach_lookups(loosen(query) if bags is None else bags)
            roots = promising_roots(acyclic.tables, query.head)[:_MOST_ROOTS]
            self._walked[bags] = acyclic, roots
        acyclic, roots = self._walked[bags]
        membership = self._membership_of(query) if bags is None else None
        while roots and (self._best_walk is None or acyclic.rows < limit):
            walk = TreeWalk(acyclic, roots.pop(0), membership, answers=self.answers)
            if self._best_walk is None or walk.log_bound < self._best_walk.log_bound:
                self._best_walk = walk
        assert self._best_walk is not None
        return self._best_walk
