"""What runs each part of a plan."""

from __future__ import annotations

from weakref import WeakKeyDictionary, WeakValueDictionary

from cqest.counting.language import Language
from cqest.execution.automaton import TableAutomaton
from cqest.execution.bag_walk import BagWalk
from cqest.execution.membership import Membership
from cqest.execution.ranges import RangeAnswers, RangeWalk
from cqest.execution.tree_walk import TreeWalk
from cqest.planning.eliminate import Elimination
from cqest.planning.plan import TreePlan
from cqest.relations.query import JoinQuery
from cqest.relations.range_tree import RangeTree
from cqest.runtime.control import Control


class Operators:
    """Each is made once, and dropped with its part of the plan. They give the planner its `Sizes`."""

    def __init__(self, control: Control, *, answers: bool):
        self._control, self._answers = control, answers
        self._walks: WeakKeyDictionary[TreePlan | Elimination, TreeWalk | BagWalk] = WeakKeyDictionary()
        self._languages: WeakKeyDictionary[TreePlan, tuple[Language, TableAutomaton]] = WeakKeyDictionary()
        self._memberships: WeakValueDictionary[JoinQuery, Membership] = WeakValueDictionary()

    def walk(self, plan: TreePlan | Elimination | RangeTree) -> TreeWalk | BagWalk | RangeWalk:
        if isinstance(plan, RangeTree):
            return RangeWalk(plan)
        if plan not in self._walks:
            if isinstance(plan, Elimination):
                self._walks[plan] = BagWalk(plan, self._control, answers=self._answers)
            else:
                membership = self.membership(plan.witness) if plan.witness else None
                self._walks[plan] = TreeWalk(plan, membership, self._control, answers=self._answers)
        return self._walks[plan]

    def exact(self, plan: RangeTree) -> RangeAnswers:
        return RangeAnswers(plan, self._control, answers=self._answers)

    def language(self, plan: TreePlan) -> tuple[Language, TableAutomaton]:
        if plan not in self._languages:
            tree = TableAutomaton(plan.tree, plan.head)
            self._languages[plan] = Language(tree.automaton, self._control, answers=self._answers), tree
        return self._languages[plan]

    def membership(self, query: JoinQuery) -> Membership:
        return self._memberships.get(query) or self._memberships.setdefault(query, Membership(query))

    def log_bound(self, walk: TreePlan) -> float:
        return self.walk(walk).log_bound

    def searches_longer_than(self, walk: TreePlan, work: float) -> bool:
        operator = self.walk(walk)
        return isinstance(operator, TreeWalk) and operator.searches_longer_than(work)
