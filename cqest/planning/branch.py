"""The best way to count or walk one branch within a budget of work."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Sequence
from functools import cached_property
from typing import TypeVar

from cqest.counting.language import SKETCH_WORK_A_ROW, SUBSET_WORK_A_ROW, Language
from cqest.counting.problem import Listing, Sketcher
from cqest.counting.race import schedule
from cqest.errors import LimitError
from cqest.hypertree.search import least_width
from cqest.planning.bag_walk import BagWalk
from cqest.planning.bags import most_rows
from cqest.planning.checks import Check, present_in
from cqest.planning.conjunction import Conjunction
from cqest.planning.eliminate import Elimination, cover, relax
from cqest.planning.project import project_small
from cqest.planning.shrink import attach_lookups, shrink
from cqest.planning.table import Table
from cqest.planning.tree import TableTree, is_acyclic, promising_roots
from cqest.planning.tree_walk import TreeWalk, is_answer, loosen

Result = TypeVar("Result")

_ROW_WORK = 200
"""The work to join, sort and weigh one row of a bag."""

_MOST_ROOTS = 4
_SEARCH_STEPS = 20_000


class Branch:
    """What is learnt at one budget is kept for the next, so budgets must come in a reproducible order."""

    def __init__(self, query: Conjunction, *, answers: bool):
        self.original = self.query = shrink(query)
        self.answers, self.control = answers, query.control
        self._projected_at = -1.0
        self._relaxed: Elimination | None = None
        self._covers: dict[frozenset[Check], tuple[float, Conjunction | None]] = {}
        self._walked: dict[Conjunction | None, tuple[Conjunction, list[int]]] = {}
        self._best_walk: TreeWalk | None = None
        self._bag_walk: BagWalk | None = None
        self._languages: dict[Conjunction, tuple[Language, TableTree]] = {}

    @cached_property
    def membership(self) -> Check:
        return is_answer(self.original)

    def listing(self, budget: float) -> tuple[Listing, TableTree] | None:
        if budget == math.inf:
            return self._at_any_cost(self._listing)
        return self._listing(budget, budget / 4)

    def sketcher(self, budget: float) -> tuple[Sketcher, TableTree] | None:
        if budget == math.inf:
            return self._at_any_cost(self._sketcher)
        return self._sketcher(budget, budget)

    def _sketcher(self, budget: float, own_budget: float = math.inf) -> tuple[Sketcher, TableTree] | None:
        acyclic = self._covering(self._limit(budget), self.query.checks)
        if acyclic is None or SKETCH_WORK_A_ROW * acyclic.rows > own_budget:
            return None
        language, tree = self._language(acyclic)
        sketcher = language.sketcher(own_budget)
        return None if sketcher is None else (sketcher, tree)

    def walk(self, budget: float) -> BagWalk | TreeWalk:
        limit = self._limit(budget)
        if self.query.existential and not self.query.is_empty:
            return self._tree_walk(limit)
        elimination = self.elimination(budget)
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
            return walk.tables, [check.text for check in walk.checks]
        elimination = walk.elimination
        relaxed = [factor.table for step in elimination.steps for factor, _ in step.relaxed]
        checks = [*map(present_in, relaxed), *elimination.checks]
        bags = elimination.bags
        widest = [bag for bag in bags if not any(bag.scope < other.scope for other in bags)]
        return widest, list(dict.fromkeys(check.text for check in checks))

    def elimination(self, budget: float) -> Elimination:
        limit = self._limit(budget)
        if self._relaxed is None or self._relaxed.next_limit <= limit:
            found = relax(self.query, limit)
            # A larger limit can lead the greedy choices astray.
            if self._relaxed is None or found.is_complete or found.log_bound < self._relaxed.log_bound:
                self._relaxed = found
            self._relaxed.next_limit = max(found.next_limit, math.nextafter(limit, math.inf))
        return self._relaxed

    def _limit(self, budget: float) -> float:
        return min(budget / _ROW_WORK, most_rows(self.query, 4))

    def _project(self, budget: float) -> None:
        if self._limit(budget) > self._projected_at:
            self._projected_at = self._limit(budget)
            smaller = project_small(self.query, self._projected_at)
            if smaller is not self.query:
                self.query, self._relaxed = smaller, None
                self._covers, self._walked, self._languages = {}, {}, {}

    def _listing(self, budget: float, own_budget: float = math.inf) -> tuple[Listing, TableTree] | None:
        self._project(budget)
        acyclic = self._covering(self._limit(budget), self.query.checks)
        if acyclic is None or (acyclic.existential and SUBSET_WORK_A_ROW * acyclic.rows > own_budget):
            return None
        language, tree = self._language(acyclic)
        listing = language.listing(own_budget)
        return None if listing is None else (listing, tree)

    def _at_any_cost(self, attempt: Callable[[float], Result | None]) -> Result:
        for budget in schedule.budgets(schedule.FIRST_BUDGET):
            result = attempt(budget)
            if result is not None:
                return result
            if self._limit(budget) < budget / _ROW_WORK:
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
        if query.is_empty:
            return self._nothing
        if not checks and is_acyclic(query.tables):
            return query
        tried, found = self._covers.get(frozenset(checks), (-1.0, None))
        if found is None and tried < limit:
            elimination = self._complete(limit, checks)
            if elimination is not None and elimination.log_bound == -math.inf:
                found = self._nothing
            elif elimination is not None:
                found = shrink(query.using(elimination.bags, elimination.checks))
            self._covers[frozenset(checks)] = limit, found
        return found

    @cached_property
    def _nothing(self) -> Conjunction:
        return self.query.using([Table.empty(sorted(self.query.head), self.query.sizes)], ())

    def _complete(self, limit: float, checks: Collection[Check]) -> Elimination | None:
        if not self.query.existential:
            relaxed = self.elimination(limit * _ROW_WORK)
            if relaxed.log_bound == -math.inf or (relaxed.is_complete and not relaxed.checks):
                return relaxed
            # Covering the checks too is seldom cheaper than the tables alone.
            found = cover(self.query, limit, checks) if relaxed.is_complete else None
        else:
            found = cover(self.query, limit, checks)
        if found is None and limit > 4 * self.query.rows:
            found = cover(self.query, limit, checks, self._narrowest_order(checks))
        return found

    def _narrowest_order(self, checks: Collection[Check]) -> list[int]:
        """The order of a decomposition of least width, whose bags are polynomial on any data."""
        scopes = [table.scope for table in self.query.tables] + [check.scope for check in checks]
        nodes = least_width(dict(enumerate(map(sorted, filter(None, scopes)))), _SEARCH_STEPS).nodes()
        variables = sorted(self.query.scope)
        return list(reversed(dict.fromkeys(v for node in nodes for v in variables if v in node.bag)))

    def _tree_walk(self, limit: float) -> TreeWalk:
        """Walk the bags if they fit, and else an acyclic part, from the root with the least bound."""
        query = self.query
        bags = self._covering(limit, [check for check in query.checks if not check.scope <= query.head])
        if bags not in self._walked:
            acyclic = attach_lookups(loosen(query) if bags is None else bags)
            checks = (*acyclic.checks, self.membership) if bags is None else acyclic.checks
            self._walked[bags] = (
                acyclic.using(acyclic.tables, checks),
                promising_roots(acyclic.tables, query.head)[:_MOST_ROOTS],
            )
        acyclic, roots = self._walked[bags]
        while roots and (self._best_walk is None or acyclic.rows < limit):
            walk = TreeWalk(acyclic, roots.pop(0), answers=self.answers)
            if self._best_walk is None or walk.log_bound < self._best_walk.log_bound:
                self._best_walk = walk
        assert self._best_walk is not None
        return self._best_walk
