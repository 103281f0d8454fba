"""Makes plans. `outline` needs no data, and `plan` improves on a plan as far as a budget allows.

Each rule is a function from one plan of a branch to the next, and changes nothing. Rules join the bags that
they choose, since each choice rests on the rows of the one before.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from cqest.counting.race import schedule
from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.model.coded import CodedQuery
from cqest.model.query import Query
from cqest.planning.budget import Budget
from cqest.planning.covers import acyclic_superset, covering, over_bags, without_answers
from cqest.planning.eliminate import Elimination, relax
from cqest.planning.inequalities import join_inequalities, range_tree
from cqest.planning.plan import BranchPlan, QueryPlan, TreePlan, UntriedRoots
from cqest.planning.project import project_small
from cqest.planning.roots import promising_roots, summing_root
from cqest.relations.absences import Tester
from cqest.relations.atoms import AtomTables
from cqest.relations.query import JoinQuery
from cqest.relations.range_tree import RangeTree
from cqest.relations.reduce import attach_lookups, reduce_query
from cqest.relations.tree import JoinTree, is_acyclic
from cqest.runtime.control import Control

_MOST_ROOTS = 4
_FREE_LEVELS = 8
_USUAL_TRIALS = 1000


class Sizes(Protocol):
    """What the planner needs to know of a walk, and cannot read off the tables."""

    def log_bound(self, walk: TreePlan) -> float:
        """The logarithm of its upper bound on the count."""

    def searches_longer_than(self, walk: TreePlan, work: float) -> bool:
        """Whether the search for one trial's witness takes more than `work`."""


def outline(query: Query | CodedQuery, *, answers: bool, method: str = "auto") -> QueryPlan:
    """What follows from the query's shape alone."""
    branch = query.branches[0]
    is_one_sum = (
        (not answers or [atom.variables for atom in branch.atoms] == [()])
        and not (len(query.branches) > 1 or branch.absent or branch.comparisons or branch.predicates)
        and method in ("auto", "exact")
        and all(atom.counted for atom in branch.atoms)
        and join_tree([atom.variables for atom in branch.atoms]) is not None
    )
    return QueryPlan(answers, is_one_sum)


def with_data(
    outlined: QueryPlan, query: CodedQuery, tables: AtomTables, control: Control, tester: Tester
) -> QueryPlan:
    """The plan that takes only linear work: the tree of a sum, or each branch's reduced tables."""
    if outlined.is_one_sum:
        atoms = list(map(tables.table, query.branches[0].atoms))
        return replace(outlined, sum_tree=JoinTree.of(atoms, summing_root(atoms)))
    reduced = (
        reduce_query(tables.join_query(b, control, answers=outlined.answers, tester=tester))
        for b in query.branches
    )
    return replace(outlined, branches=tuple(BranchPlan(branch, branch) for branch in reduced))


def plan(branch: BranchPlan, method: str, sizes: Sizes, budget: Budget) -> BranchPlan:
    """The best plan for "exact", "fpras" or "walk" that fits the budget. It keeps what `branch` has.

    Aggregates ask only for `bags`: those of the FPRAS, or for a "sum", with fewer existential variables.
    """
    for rule in _RULES[method]:
        branch = _apply(rule, branch, sizes, budget)
        if (
            rule is _index_ranges
            and branch.ranges
            and (branch.needs_no_bags or branch.query.rows > budget.rows)
        ):
            break
    return branch


Rule = Callable[[BranchPlan, Sizes, Budget], BranchPlan]


def _apply(rule: Rule, branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    if budget.rows <= branch.tried.get(rule.__name__, -1):
        return branch
    branch = rule(branch, sizes, budget)
    rows = max(budget.rows, branch.tried.get(rule.__name__, 0))
    return replace(branch, tried={**branch.tried, rule.__name__: rows})


def _rewritten(branch: BranchPlan, query: JoinQuery) -> BranchPlan:
    """The walk so far stays valid, as the answers are the same."""
    if query is branch.query:
        return branch
    return BranchPlan(branch.written, query, walk=branch.walk, ranges=branch.ranges)


def _index_ranges(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    """A few levels of ranges are always worth it, as they cost no more than sorting the tables for a walk."""
    query = branch.query
    if branch.ranges or query.existential or query.is_empty or query.rows > budget.rows_in_memory(0):
        return branch
    ranges, work = range_tree(
        query, max(budget.work, _FREE_LEVELS * costs.RANGE_LEVEL_WORK * query.rows), budget.free / 4
    )
    tried = {**branch.tried, _index_ranges.__name__: math.nextafter(work / costs.BAG_ROW_WORK, 0)}
    return replace(branch, walk=ranges or branch.walk, ranges=ranges, tried=tried)


def _join_inequalities(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    """Not at the first budget: most inequalities pass often, and the walk is then done at once."""
    if budget.work <= schedule.FIRST_BUDGET:
        return branch
    return _rewritten(branch, join_inequalities(branch.query, budget.rows))


def _project(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    return _rewritten(branch, project_small(branch.query, budget))


def _eliminate(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    best, found = branch.elimination, relax(branch.query, budget)
    # A larger limit can lead the greedy choices astray.
    if best is None or found.is_complete or found.log_bound < best.log_bound:
        best = found
    tried = {**branch.tried, _eliminate.__name__: math.nextafter(found.next_limit, 0)}
    return replace(branch, elimination=best, tried=tried)


def _cover(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    """Acyclic bags that cover all the tables and checks, if they fit."""
    query = branch.query
    if branch.bags is not None:
        return branch
    if query.is_empty:
        return replace(branch, bags=without_answers(query))
    if not query.checks and is_acyclic(query.tables):
        return replace(branch, bags=query)
    if query.existential:
        return replace(branch, bags=covering(query, budget, query.checks))
    branch = _apply(_eliminate, branch, sizes, budget)
    relaxed = branch.elimination
    assert relaxed is not None
    if relaxed.log_bound == -math.inf or (relaxed.is_complete and not relaxed.checks):
        return replace(branch, bags=over_bags(query, relaxed))
    # Covering the checks too is seldom cheaper than the tables alone.
    return replace(branch, bags=covering(query, budget, query.checks, greedy=relaxed.is_complete))


def with_exact_tree(branch: BranchPlan) -> BranchPlan:
    """Root the bags. This takes a pass over them, so it waits until a method can afford to run."""
    bags = branch.bags
    if bags is None or branch.exact is not None:
        return branch
    tables = attach_lookups(bags).tables if bags.existential else bags.tables
    tree = JoinTree.of(tables, promising_roots(tables, bags.head)[0])
    return replace(branch, exact=TreePlan(tree, bags.head))


def _choose_walk(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    query = branch.query
    if query.is_empty or not query.existential:
        branch = _apply(_eliminate, branch, sizes, budget)
        walks: list[RangeTree | Elimination] = [walk for walk in (branch.ranges, branch.elimination) if walk]
        return replace(branch, walk=min(walks, key=lambda walk: walk.log_bound))
    is_first, branch = branch.walk is None, _choose_root(_offer_trees(branch, sizes, budget), sizes, budget)
    if not is_first or not any(check.is_order and not check.scope <= query.head for check in query.checks):
        return branch
    # Join the inequalities at once, whatever the budget, if the first trials would cost more.
    assert isinstance(branch.walk, TreePlan)
    work = max(schedule.FIRST_BUDGET, costs.BAG_ROW_WORK * query.rows * math.log2(query.rows + 1))
    if not sizes.searches_longer_than(branch.walk, work / _USUAL_TRIALS):
        return branch
    joined = join_inequalities(query, replace(budget, work=work).rows)
    return branch if joined is query else _choose_walk(BranchPlan(branch.written, joined), sizes, budget)


def _offer_trees(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    """The trees of bags if they fit, and until then those of an acyclic part of the query."""
    query, untried = branch.query, branch.untried
    if untried is not None and untried.witness is None:
        return branch
    inner = [check for check in query.checks if not check.scope <= query.head]
    if len(inner) == len(query.checks):
        branch = _apply(_cover, branch, sizes, budget)
        bags = branch.bags
    else:
        bags = query if not inner and is_acyclic(query.tables) else covering(query, budget, inner)
    if bags is None and untried is not None:
        return branch
    acyclic = attach_lookups(acyclic_superset(query) if bags is None else bags)
    roots = tuple(promising_roots(acyclic.tables, query.head)[:_MOST_ROOTS])
    return replace(branch, untried=UntriedRoots(acyclic, roots, query if bags is None else None))


def _choose_root(branch: BranchPlan, sizes: Sizes, budget: Budget) -> BranchPlan:
    """The tree with the least bound. While a bound costs more than the budget, the first will do."""
    assert branch.untried is not None
    query, roots = branch.untried.query, list(branch.untried.roots)
    best = branch.walk if isinstance(branch.walk, TreePlan) else None
    while roots and (best is None or query.rows < budget.rows):
        tree = JoinTree.of(query.tables, roots.pop(0))
        rival = TreePlan(tree, query.head, query.checks, branch.untried.witness)
        best = rival if best is None else min(best, rival, key=sizes.log_bound)
    return replace(branch, walk=best, untried=replace(branch.untried, roots=tuple(roots)))


_RULES: dict[str, tuple[Rule, ...]] = {
    "exact": (_index_ranges, _join_inequalities, _project, _cover),
    "sum": (_join_inequalities, _project, _cover),
    "fpras": (_join_inequalities, _cover),
    "walk": (_index_ranges, _join_inequalities, _choose_walk),
}
