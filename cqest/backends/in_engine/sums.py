"""The bottom-up sum, as one GROUP BY for each edge of the tree."""

from __future__ import annotations

from collections.abc import Mapping

from sqlglot import exp

from cqest.backends.in_engine.plan import Node
from cqest.backends.in_engine.statement import WEIGHT, Statement, Step, names
from cqest.sql import trees
from cqest.sql.trees import Tree

BUCKET, JOINED = "cq_bucket", "cq_joined"

_BUCKETS = 65_521  # A prime, so that it tells nothing of the same hash's remainder by another.


class Sums:
    """A row's `WEIGHT` is its number of answers in the subtree, or for an inexact plan an upper bound.

    `most` bounds the number of all answers of each subtree, for an inexact plan. With `forecast` the rows
    have a second weight, `JOINED`, which is not held to that: about as many rows as the join itself has.
    """

    def __init__(self, statement: Statement, most: Mapping[Node, int], *, forecast: bool = False) -> None:
        self.statement, self._most = statement, most
        self._measures = (WEIGHT, JOINED) if forecast else (WEIGHT,)
        self._by_key: dict[Node, Step] = {}

    def bucket_totals(self) -> Step:
        """For each bucket of the root: its number and its weights."""
        rows = self.root(self.root_rows())
        totals = {name: self.statement.dialect.total(rows[name]) for name in self._measures}
        return self.statement.group(rows, [BUCKET], totals)

    def root_rows(self) -> Step:
        """Buckets order the root's rows without sorting them. An exact count needs only one."""
        statement, plan = self.statement, self.statement.plan
        rows = statement.scan(plan.root.relation, fields=plan.exact)
        identity = [name for name in rows.columns if name != WEIGHT] if plan.exact else names(plan.root.new)
        bucket = statement.bucket(
            rows, identity, _BUCKETS if plan.repeatable and (plan.branch.outputs or not plan.exact) else 1
        )
        return statement.select({**rows.take(), BUCKET: bucket}, rows.table)

    def root(self, rows: Step) -> Step:
        """Weighs `root_rows`. Those that differ only outside the head become one."""
        node = self.statement.plan.root
        rows = self.weighted(node, rows)
        if self.statement.plan.exact or node.relation.atom.counted:
            return rows
        return self.statement.group(rows, [BUCKET, *names(node.new)], self._totals(rows, node))

    def weighted(self, node: Node, rows: Step) -> Step:
        """Weighs rows of the node's relation, and drops those that join nothing."""
        statement = self.statement
        own = [name for name in rows.columns if name != WEIGHT]
        if statement.plan.exact and not node.relation.atom.counted:
            rows = statement.distinct(rows, own)
        below = [self._for_each_key(child) for child in node.children]
        weights = {name: statement.weights.product([sums[name] for sums in below]) for name in self._measures}
        joins = [
            statement.join(rows, sums, names(child.key))
            for child, sums in zip(node.children, below, strict=True)
        ]
        return statement.select(rows.take(own) | weights, rows.table, *joins)

    def _for_each_key(self, node: Node) -> Step:
        if node not in self._by_key:
            statement, key = self.statement, names(node.key)
            rows = self.weighted(node, statement.scan(node.relation))
            sums = statement.group(rows, key + names(node.known), self._totals(rows, node))
            if node.known:  # An answer has one value of these, and the parent does not know which.
                sums = statement.group(
                    sums, key, {name: trees.call("max", sums[name]) for name in self._measures}
                )
            # An optimizer expects this filter to drop rows, and so hashes the sums rather than the table.
            counts = trees.binary(sums[WEIGHT], exp.GT, trees.number(0))
            self._by_key[node] = statement.select(sums.take(), sums.table, where=counts)
        return self._by_key[node]

    def _totals(self, rows: Step, node: Node) -> dict[str, Tree]:
        most = {WEIGHT: self._most.get(node)}
        # A leaf's rows all weigh 1, and a count takes far less room in a hash table than a sum.
        total, capped = self.statement.dialect.total, self.statement.weights.capped
        return {
            name: capped(total(rows[name]) if node.children else trees.count_rows(), most.get(name))
            for name in self._measures
        }
