"""A plan: which tables are joined into which trees, and what is left to checks. It is frozen data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from cqest.planning.eliminate import Elimination
from cqest.relations.checks import Check
from cqest.relations.query import JoinQuery
from cqest.relations.range_tree import RangeTree
from cqest.relations.table import Table
from cqest.relations.tree import JoinTree


@dataclass(frozen=True, eq=False)
class TreePlan:
    """The distinct values of `head` in the join of `tree` that pass `checks`.

    With a `witness`, those are only candidates, and the answers are the ones that this query has too.
    """

    tree: JoinTree
    head: frozenset[int]
    checks: tuple[Check, ...] = ()
    witness: JoinQuery | None = None


@dataclass(frozen=True, eq=False)
class UntriedRoots:
    """The trees of an acyclic query whose bounds are still to be compared. `witness` is a `TreePlan`'s."""

    query: JoinQuery
    roots: tuple[int, ...]
    witness: JoinQuery | None


@dataclass(frozen=True, eq=False)
class BranchPlan:
    """One branch of a union. `query` has the same answers as `written`, after the rewrites that fit so far.

    `bags` is `query` over acyclic bags, with no check left. `exact` is the tree over them that the exact
    count and the FPRAS run on, and `walk` is what the walk runs on. Each is None until it is planned, and
    fits. The other fields spare a larger budget from doing the same again: `tried` has, for each rule of the
    planner, the size of bag up to which it has nothing more to offer on this `query`.

    `ranges` has the comparisons as edges of a tree, and serves both the exact count and the walk.
    """

    written: JoinQuery
    query: JoinQuery
    bags: JoinQuery | None = None
    exact: TreePlan | None = None
    walk: TreePlan | Elimination | RangeTree | None = None
    ranges: RangeTree | None = None
    elimination: Elimination | None = None
    untried: UntriedRoots | None = None
    tried: Mapping[str, float] = field(default_factory=dict)

    @property
    def needs_no_bags(self) -> bool:
        """Whether bags could do no better than `ranges`: one that covered its checks would list it all."""
        return self.ranges is not None and (not self.ranges.checks or len(self.ranges.tree.tables) == 2)

    @property
    def tables(self) -> list[Table]:
        """All that the plan keeps in memory."""
        queries = (self.written, self.query, self.bags, self.untried and self.untried.query)
        tables = [table for query in queries if query for table in query.tables]
        for part in (self.exact, self.walk, self.ranges, self.elimination):
            if isinstance(part, TreePlan | RangeTree):
                tables += part.tree.tables
            elif part is not None:
                tables += [*part.bags, *(step.message.table for step in part.steps)]
        return tables


@dataclass(frozen=True, eq=False)
class QueryPlan:
    """`answers` says that rows are drawn, and not only counted.

    If `is_one_sum`, a single bottom-up sum over the atoms as they come is the count, and `sum_tree` is its
    tree. That is known before the data is read; with `answers` it holds only for one atom without keys.
    Otherwise `branches` has a plan for each branch.
    """

    answers: bool
    is_one_sum: bool
    sum_tree: JoinTree | None = None
    branches: tuple[BranchPlan, ...] = ()

    @property
    def needs_ranked_codes(self) -> bool:
        """Whether codes must follow the order of the values. Those in any order are cheaper to make."""
        return not self.is_one_sum

    @property
    def nbytes(self) -> int:
        """What running it keeps in memory, beside the data. Tables that share their rows count once."""
        if self.sum_tree is not None:
            return self.sum_tree.sum_bytes
        ranges = sum(branch.ranges.nbytes for branch in self.branches if branch.ranges)
        return ranges + sum(
            {t.rows: t.working_bytes for branch in self.branches for t in branch.tables}.values()
        )
