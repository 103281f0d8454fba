"""One node of the FPRAS (Algorithm 2 of Arenas, Croquevielle, Jayaram and Riveros; see docs/fpras.md).

A *scale* x(s) says how finely state s is sketched: no tree that s accepts is given a weight above x(s)/α,
unless it had that weight already. The plain scale is an estimate of the number of trees that s accepts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqest.arrays.logs import log_totals, weights_of
from cqest.arrays.ragged import select_segments
from cqest.arrays.types import Floats
from cqest.counting.fpras.combine import draw_trees, empty_batch, head_of, list_trees
from cqest.counting.fpras.layer import NO_CHILD, Layer
from cqest.counting.fpras.merge import Merger
from cqest.counting.fpras.meter import Meter
from cqest.counting.fpras.origins import StoredOrigins
from cqest.counting.fpras.root import count_root, root_work
from cqest.counting.fpras.shapes import Rules
from cqest.model import costs

BATCH_TREES = 1 << 16
BATCH_ENTRIES = 1 << 21

# The share of a guided scale that stays plain, which bounds the work when a guide is far too small.
PLAIN_SHARE = 1 / 8


@dataclass(eq=False)
class Source:
    """A split, with the layers of its children."""

    rules: Rules
    left: Layer = NO_CHILD
    right: Layer = NO_CHILD

    @cached_property
    def matches(self) -> float:
        """How many triples of a row, a left class and a right class fit together."""
        rows = self.rules.rows
        return float((self.left.popularity[rows.left] * self.right.popularity[rows.right]).sum())

    @cached_property
    def log_masses(self) -> Floats:
        """ln m(τ): the weight of the trees that each row accepts."""
        return self.left.log_masses[self.rules.rows.left] + self.right.log_masses[self.rules.rows.right]

    @property
    def listing_work(self) -> float:
        pairs = min(self.matches, len(self.left) * len(self.right))
        trees = min(self.matches, pairs * self.rules.rows.labels)
        return (
            costs.SKETCH_ROW_WORK * self.matches
            + costs.SKETCH_TREE_WORK * trees
            + pairs * _mean_set(self.right)
        )

    @property
    def work_of_a_draw(self) -> float:
        """Roughly. A class is drawn through one of its states, so large ones come up more often."""
        matches = self.matches / max(1, len(self.left) * len(self.right) * self.rules.rows.labels)
        return (
            costs.SKETCH_DRAW_WORK
            + costs.SKETCH_ROW_WORK * matches
            + 2 * costs.SKETCH_PROBE_WORK * _mean_set(self.left)
            + _mean_set(self.right)
        )


@dataclass(eq=False)
class Step:
    """Makes the layer of one span. `guide`, if given, is the log of a second scale for each state, or NaN."""

    states: int
    sources: list[Source]
    meter: Meter
    answers: bool
    is_root: bool = False
    guide: Floats | None = None

    @property
    def only_counts(self) -> bool:
        """Whether this is a root that is summed as it is, and so never drops anything."""
        return self.is_root and len(self.sources) == 1 and self.sources[0].right is NO_CHILD

    @property
    def listing_work(self) -> float:
        if self.only_counts:
            return root_work(self.sources[0].rules.rows, self.sources[0].left)
        return sum(source.listing_work for source in self.sources)

    @property
    def least_work(self) -> float:
        """What listing is sure to cost."""
        if self.only_counts:
            return self.listing_work / 64
        return costs.SKETCH_ROW_WORK * sum(source.matches for source in self.sources)

    def drawing_work(self, alpha: float) -> float:
        return sum(
            math.ceil(alpha * share) * source.work_of_a_draw
            for source, share in zip(self.sources, self.shares, strict=True)
        )

    def sketch(self, alpha: float, rng: np.random.Generator) -> Layer:
        if self.only_counts:
            return self.list_all()
        # Listing also merges before it drops, so it is worth a little more work.
        if self.listing_work <= 2 * self.drawing_work(alpha):
            return self.thin(self.list_all(), alpha, rng)
        return self.draw(alpha, rng)

    def list_all(self) -> Layer:
        """Every combination of a label and the children's classes, merged."""
        if self.only_counts:
            return count_root(self.sources[0].rules.rows, self.sources[0].left, self.meter, self.answers)
        merger = Merger(self.states, self.meter, self.answers, self._count_type())
        for split, source in enumerate(self.sources):
            rows, left, right = source.rules.rows, source.left, source.right
            self.meter.spend(costs.SKETCH_SPLIT_WORK + costs.SKETCH_ROW_WORK * len(source.rules))
            if not source.matches:
                continue
            self.meter.reserve(4 * len(right.sets.items) + 40 * len(source.rules))
            trees = min(source.matches, max(BATCH_TREES, len(source.rules)))
            batch = empty_batch(int(trees), int(min(source.matches, BATCH_ENTRIES + len(source.rules))))
            cursor = np.zeros(2, np.int64)
            while cursor[0] < len(left):
                made, work = list_trees(rows, left.sets, right.sets, right.classes_of, cursor, batch)
                self.meter.spend(work)
                if made:
                    new = head_of(batch, made)
                    np.add(
                        left.log_weights[new.origins[:, 0]],
                        right.log_weights[new.origins[:, 1]],
                        new.log_weights,
                    )
                    merger.add(new, split, left, right)
        return merger.layer()

    def log_chances(self, layer: Layer, alpha: float) -> Floats:
        """For each class, ln min(1, α × weight × Σ 1/x(s))."""
        log_rates = log_totals(layer.sets, self._log_rates(layer.log_masses))
        return np.minimum(0, math.log(alpha) + layer.log_weights + log_rates)

    def thin(self, layer: Layer, alpha: float, rng: np.random.Generator) -> Layer:
        """Keep each class with its chance, and divide its weight by that."""
        log_chances = self.log_chances(layer, alpha)
        self.meter.spend(
            costs.SKETCH_SPLIT_WORK
            + 3 * len(layer.sets.items)
            + costs.SKETCH_WEIGH_WORK * (len(layer) + self.states)
        )
        if not log_chances.any():
            return layer
        kept = rng.standard_exponential(len(layer)) >= -log_chances
        origins = layer.origins.keeping(kept) if isinstance(layer.origins, StoredOrigins) else None
        log_weights = (layer.log_weights - log_chances)[kept]
        return Layer(self.states, select_segments(layer.sets, kept), log_weights, None, origins)

    def draw(self, alpha: float, rng: np.random.Generator) -> Layer:
        """Draw ⌈αZ⌉ trees independently: a row by m(τ)/x(state), and then its children by weight."""
        merger = Merger(self.states, self.meter, self.answers)
        total = float(self.shares.sum())
        draws = math.ceil(alpha * total)
        if not draws:
            return merger.layer()
        for split, count in enumerate(rng.multinomial(draws, self.shares / total)):
            if count:
                self._draw_from(split, int(count), rng, merger)
        layer = merger.layer()
        layer.log_weights += math.log(total / draws)
        return layer

    @cached_property
    def log_floors(self) -> Floats:
        """ln floor(s): over splits and labels, the sum of the largest m(τ). It is at most the weight of s."""
        floors = np.full(self.states, -math.inf)
        for source in self.sources:
            self.meter.spend(
                costs.SKETCH_SPLIT_WORK + costs.SKETCH_WEIGH_WORK * (len(source.rules) + self.states)
            )
            if source.matches:
                rows, pairs = source.rules.alternatives
                largest = np.maximum.reduceat(source.log_masses[rows.items], rows.starts[:-1])
                floors = np.logaddexp(floors, log_totals(pairs, largest))
        return floors

    @cached_property
    def shares(self) -> Floats:
        """Each split's part of Z = Σ m(τ)/x(state)."""
        return np.array([terms.sum() for terms in self._terms])

    @cached_property
    def _terms(self) -> list[Floats]:
        log_rates = self._log_rates(self.log_floors)
        return [np.exp(source.log_masses + log_rates[source.rules.rows.state]) for source in self.sources]

    def _log_rates(self, plain: Floats) -> Floats:
        """ln 1/x(s), and -inf for the states that accept nothing."""
        scales = plain
        if self.guide is not None:
            guide = np.where(np.isnan(self.guide), plain, self.guide)
            scales = np.logaddexp(plain + math.log(PLAIN_SHARE), guide + math.log(1 - PLAIN_SHARE))
        return np.where(plain > -math.inf, -scales, -math.inf)

    def _draw_from(self, split: int, count: int, rng: np.random.Generator, merger: Merger) -> None:
        source = self.sources[split]
        rows, left, right = source.rules.rows, source.left, source.right
        entries = len(left.sets.items) + len(right.sets.items)
        self.meter.reserve(12 * entries + 40 * len(source.rules))
        self.meter.spend(costs.SKETCH_SPLIT_WORK + costs.SKETCH_WEIGH_WORK * len(source.rules))
        rates = weights_of(self._log_rates(self.log_floors))
        # Only live rows take part, since a multinomial gives its rounding error to the last entry.
        live = np.flatnonzero(self._terms[split]).astype(np.int32)
        chances = self._terms[split][live] / self.shares[split]
        size = min(count, max(BATCH_TREES, len(source.rules)))
        batch = empty_batch(size, min(size * self.states, BATCH_ENTRIES) + len(source.rules))
        for start in range(0, count, size):
            drawn = np.repeat(live, rng.multinomial(min(size, count - start), chances))
            shares = rng.random((len(drawn), 2))
            limit = size
            while len(drawn):
                made, work = draw_trees(
                    rows,
                    left.sets,
                    right.sets,
                    left.holders,
                    right.holders,
                    rates,
                    drawn[:limit],
                    shares,
                    batch,
                )
                self.meter.spend(work)
                merger.add(head_of(batch, made), split, left, right)
                drawn, shares, limit = drawn[made:], shares[made:], 2 * made

    def _count_type(self) -> type | None:
        if any(source.left.counts is None or source.right.counts is None for source in self.sources):
            return None
        most = sum(s.left.total * s.right.total * s.rules.rows.labels for s in self.sources)
        return np.int64 if most < 2**63 else object


def _mean_set(layer: Layer) -> float:
    return len(layer.sets.items) / max(1, len(layer))
