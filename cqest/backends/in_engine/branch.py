"""Runs the statements of one branch, whose answers take up some or all of the ranks below `size`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from cqest.backends.in_engine import ranks, trials
from cqest.backends.in_engine.interface import SqlEngine
from cqest.backends.in_engine.plan import EnginePlan, Node
from cqest.backends.in_engine.statement import Statement, Step, names
from cqest.backends.in_engine.sums import BUCKET, Sums
from cqest.backends.in_engine.weights import NARROW_CEILING, Residues, Weights, coprime_moduli, wide_ceiling
from cqest.encoding.columns import take
from cqest.model.errors import LimitError
from cqest.model.query import Atom
from cqest.sql import trees
from cqest.sql.trees import Tree

Ranks = NDArray[Any]
"""int64, or Python's integers where those would not do."""

TOO_MANY = "the keys do not fit in memory, and the join has too many rows for draws in integers of 38 digits"


def as_ranks(numbers: Sequence[int], below: int) -> Ranks:
    return np.array(numbers, np.int64 if below < NARROW_CEILING else object)


class RowCounts:
    """The rows of each source and filter, counted when first asked for."""

    def __init__(self, engine: SqlEngine) -> None:
        self._engine, self._known = engine, engine.row_counts

    def __call__(self, atom: Atom) -> int:
        if (key := (atom.source, atom.filter)) not in self._known:
            count = trees.select([trees.count_rows()], [atom.source], atom.filter)
            ((self._known[key],),) = self._engine.numbers(count, f"the scan of {atom.name}")
        return self._known[key]


class RankedBranch:
    """`size` is the count for an exact plan, and else an upper bound. `joined` is a guess at the join's rows.

    `types` are those of a sample's columns, and empty if the branch is only counted.
    """

    def __init__(
        self, engine: SqlEngine, plan: EnginePlan, rows: RowCounts, types: Sequence[exp.DataType]
    ) -> None:
        self.plan, self._engine, self._rows, self._types = plan, engine, rows, types
        self._weights = Weights(engine.dialect.integer_type(wide=False), NARROW_CEILING)
        self._most: dict[Node, int] = {}
        if not plan.exact:
            self._most[plan.root] = math.prod(map(self._bound_subtree, plan.root.children))
        totals = self._totals(self._weights)
        if sum(total[1] for total in totals) >= NARROW_CEILING:
            longest = max(rows(node.relation.atom) for node in plan.root.preorder())
            self._weights = Weights(
                engine.dialect.integer_type(wide=True), wide_ceiling(longest, engine.dialect.widest)
            )
            totals = self._totals(self._weights)
        self.size, self.joined = (sum(total[column] for total in totals) for column in (1, -1))
        self.has_ranks = self.size < self._weights.ceiling
        if not self.has_ranks:
            self.size = self._count_by_residues()
        self._buckets = np.array([total[0] for total in totals], np.int64)
        sizes = as_ranks([total[1] for total in totals], self.size)
        self._starts = np.cumsum(sizes) - sizes
        self._fetched, self._tables = as_ranks([], self.size), list[pa.Table]()
        self._account = engine.control.hold(0, "the sampled rows")

    def shares(self, wanted: Ranks) -> NDArray[np.float64]:
        """For each rank, the part of its root value's ranks that answers take up."""
        shares = np.full(len(wanted), float(self.plan.exact))
        if not self.plan.exact:
            found = self._run(wanted, self._shares, self._engine.table)
            draws, reached, bounds = (column.to_numpy() for column in found.columns)
            shares[draws] = reached.astype(np.float64) / bounds.astype(np.float64)
        return shares

    def taken_up(self, wanted: Ranks) -> NDArray[np.bool_]:
        """Which ranks are those of answers."""
        return np.ones(len(wanted), np.bool_) if self.plan.exact else self._fetch(wanted) >= 0

    def rows(self, wanted: Ranks) -> pa.Table:
        """The answers with these ranks."""
        places = self._fetch(wanted)
        if (places < 0).any():
            raise LimitError("the query gave other rows when it was run again; order what a LIMIT picks from")
        self._engine.control.reserve(self._account.size / len(self._fetched) * len(places), "the sample")
        columns = [take(column, places) for column in pa.concat_tables(self._tables).columns]
        return pa.Table.from_arrays(columns, schema=self._engine.schema)

    def _fetch(self, wanted: Ranks) -> NDArray[np.int64]:
        """The place of each rank's answer among those fetched so far, or -1 if it has none."""
        if len(new := np.unique(wanted[self._places(wanted) < 0])):
            *columns, draws = self._run(new, self._answers, self._engine.sampled).columns
            self._fetched = np.concatenate([self._fetched, new[draws.to_numpy()]])
            self._tables.append(pa.Table.from_arrays(columns, schema=self._engine.schema))
            self._account.resize(self._account.size + self._tables[-1].nbytes)
        return self._places(wanted)

    def _places(self, wanted: Ranks) -> NDArray[np.int64]:
        if not len(self._fetched):
            return np.full(len(wanted), -1)
        order = np.argsort(self._fetched)
        places = order[np.searchsorted(self._fetched[order], wanted) % len(order)]
        return np.where(self._fetched[places] == wanted, places, -1)

    def _run(
        self, wanted: Ranks, build: Callable[[Sums, Step], Step], run: Callable[[Tree, str], pa.Table]
    ) -> pa.Table:
        """Run what `build` makes of draws that have a row of the root for each rank."""
        at, numbers = np.searchsorted(self._starts, wanted, "right") - 1, np.arange(len(wanted))
        inside = wanted - self._starts[at]
        lent = {
            ranks.DRAW: numbers,
            BUCKET: self._buckets[at],
            trials.BLOCK: numbers // trials.BITS,
            trials.BIT: 1 << numbers % trials.BITS,
            ranks.RANK: pa.array(inside.tolist(), pa.decimal128(38)) if inside.dtype == object else inside,
        }
        statement = self._statement(self._weights, len(wanted))
        sums = Sums(statement, self._most)
        with self._engine.lend(pa.table(lent)) as item:
            columns: dict[str, Tree] = {name: trees.column(name) for name in lent}
            columns[ranks.RANK] = trees.cast(columns[ranks.RANK], self._weights.type)
            draws = ranks.choose_root(sums, statement.draws(columns, item))
            return run(statement.finish(build(sums, draws)), f"{len(wanted):,} draws")

    def _shares(self, sums: Sums, draws: Step) -> Step:
        return trials.shares(sums.statement, draws)

    def _answers(self, sums: Sums, draws: Step) -> Step:
        if self.plan.exact:
            draws = ranks.choose_below(sums, draws, self.plan.root)
        else:
            draws = trials.choose_answers(sums.statement, draws)
        return ranks.outputs(sums.statement, draws, self._types)

    def _statement(self, weights: Weights, draws: int = 0) -> Statement:
        return Statement(self.plan, self._engine.dialect, weights, draws)

    def _totals(self, weights: Weights) -> list[tuple[int, ...]]:
        """Each bucket that has answers, its weight, and for an inexact plan its joined rows."""
        statement = self._statement(weights)
        totals = Sums(statement, self._most, forecast=not self.plan.exact).bucket_totals()
        return sorted(self._engine.numbers(statement.finish(totals), "the sum over the join"))

    def _bound_subtree(self, node: Node) -> int:
        """No subtree has more answers than there are ways to combine what each of its nodes adds."""
        own = 1
        if node.relation.atom.counted:
            own = self._rows(node.relation.atom)
        elif node.new:
            statement = self._statement(self._weights)
            values = statement.distinct(statement.scan(node.relation), names(node.new))
            count = statement.select({"cq_count": trees.count_rows()}, values.table)
            ((own,),) = self._engine.numbers(
                statement.finish(count), f"the values of {node.relation.atom.name}"
            )
        self._most[node] = max(1, own) * math.prod(map(self._bound_subtree, node.children))
        return self._most[node]

    def _count_by_residues(self) -> int:
        """A count too large for the engine's integers, by the Chinese remainder theorem."""
        if not self.plan.exact:
            raise LimitError(TOO_MANY)
        most = math.prod(self._rows(node.relation.atom) for node in self.plan.root.preorder())
        count, known = 0, 1
        for modulus in coprime_moduli(most):
            residue = sum(total[1] for total in self._totals(Residues(self._weights.type, modulus)))
            count += known * ((residue - count) * pow(known, -1, modulus) % modulus)
            known *= modulus
        return count
