"""Bottom-up passes over all the shapes, and the way back down to answers."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cqest.arrays.logs import log_sum
from cqest.arrays.types import Offsets
from cqest.counting.fpras.layer import Layer
from cqest.counting.fpras.meter import Meter, OverBudget
from cqest.counting.fpras.origins import MAX_RANK, Choice, Origins
from cqest.counting.fpras.shapes import Shape, Span, child_spans
from cqest.counting.fpras.step import Source, Step
from cqest.counting.problem import Answers
from cqest.model import costs
from cqest.runtime.control import Control
from cqest.runtime.memory import Account

# For each span that a pass makes, children first: the spans below each of its splits.
Layout = dict[Span, list[tuple[Span, ...]]]

# Subtrees of one shape: the shape, where the labels of each begin among those of all answers, and their tops.
Tops = tuple[int, Offsets, Choice]


def lay_out(shapes: list[Shape], shared: Callable[[int], bool], control: Control) -> Layout:
    """The spans below the root. A `shared` shape is not random, so position 0 serves for all of them."""
    positions: dict[int, set[int]] = defaultdict(set, {len(shapes) - 1: {0}})
    layout: Layout = {}
    splits = 0
    for shape in reversed(range(len(shapes))):
        for position in sorted(positions.pop(shape, ()), reverse=True):
            splits += 1 + len(shapes[shape].splits)
            control.check()
            control.reserve(costs.SKETCH_SPLIT_BYTES * splits, "the list of spans")
            span = Span(shape, position)
            layout[span] = [
                tuple(Span(c.shape, 0) if shared(c.shape) else c for c in child_spans(shapes, span, split))
                for split in shapes[shape].splits
            ]
            for children in layout[span]:
                for child in children:
                    positions[child.shape].add(child.position)
    return dict(reversed(layout.items()))


@dataclass(eq=False)
class Outcome:
    """The root of a pass: a run of the FPRAS, and also an `ExactAnswers` if nothing was dropped.

    `columns`, if given, says which place of the post-order each column of an answer comes from.
    `account` keeps the back-pointers on the ledger.
    """

    shapes: list[Shape]
    layout: Layout
    origins: dict[Span, Origins]
    log_count: float
    exact_count: int | None
    work: float
    account: Account
    columns: Offsets | None = None

    @property
    def count(self) -> int:
        assert self.exact_count is not None
        return self.exact_count

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        if self.exact_count is not None and self.exact_count < MAX_RANK:
            return self.unrank(rng.integers(self.exact_count, size=n))
        return self._labels(n, self._draw(n, rng))

    def draw_trees(self, n: int, rng: np.random.Generator) -> tuple[Answers, list[Offsets]]:
        """n answers by weight, and the nodes of each in pre-order: (nodes, 3) shape, split and label."""
        tops = list(self._draw(n, rng))
        parts = [
            np.column_stack([places, np.full(len(places), shape), choice.splits, choice.origins[:, 2]])
            for shape, places, choice in tops
        ]
        nodes = np.concatenate([np.empty((0, 4), np.int64), *parts])
        nodes = nodes[np.lexsort((-nodes[:, 1], nodes[:, 0]))]  # A first child starts where its parent does.
        ends = np.searchsorted(nodes[:, 0], np.arange(1, n + 1) * self.shapes[-1].size)
        return self._labels(n, tops), np.split(nodes[:, 1:].copy(), ends)[:n]

    def unrank(self, ranks: Offsets) -> Answers:
        tops = self._descend(ranks, lambda origins, classes, ranks: origins.unrank(classes, ranks))
        return self._labels(len(ranks), tops)

    def _draw(self, n: int, rng: np.random.Generator) -> Iterator[Tops]:
        return self._descend(np.zeros(n, np.int64), lambda origins, classes, _: origins.draw(classes, rng))

    def _descend(self, ranks: Offsets, choose: Callable[..., Choice]) -> Iterator[Tops]:
        # The subtrees still to choose at a span: where their labels begin, their classes and their ranks.
        waiting: dict[Span, list[tuple]] = defaultdict(list)
        if len(ranks):
            start = (np.arange(len(ranks)) * self.shapes[-1].size, np.zeros(len(ranks), np.int32), ranks)
            waiting[Span(len(self.shapes) - 1, 0)].append(start)
        for span in reversed(self.layout):
            if span not in waiting:
                continue
            places, classes, within = (np.concatenate(c) for c in zip(*waiting.pop(span), strict=True))
            choice = choose(self.origins[span], classes, within)
            yield span.shape, places, choice
            for split in np.flatnonzero(np.bincount(choice.splits)):
                chosen, offset = np.flatnonzero(choice.splits == split), 0
                for side, child in enumerate(self.layout[span][split]):
                    below = within[chosen] if choice.ranks is None else choice.ranks[chosen, side]
                    waiting[child].append((places[chosen] + offset, choice.origins[chosen, side], below))
                    offset += self.shapes[child.shape].size

    def _labels(self, n: int, tops: Iterable[Tops]) -> Answers:
        labels = np.zeros((n, self.shapes[-1].size), np.int64)
        for shape, places, choice in tops:
            if self.shapes[shape].labelled:
                labels.ravel()[places + self.shapes[shape].size - 1] = choice.origins[:, 2]
        return labels if self.columns is None else labels[:, self.columns]


class Pass:
    """Holds each layer until its last parent is made, and after that only its back-pointers.

    It starts from the layers of `base`, which it leaves as they are.
    """

    def __init__(
        self, shapes: list[Shape], layout: Layout, meter: Meter, answers: bool, base: Pass | None = None
    ):
        self.shapes, self.layout, self.meter, self.answers = shapes, layout, meter, answers
        self.layers: dict[Span, Layer] = dict(base.layers) if base else {}
        self.origins: dict[Span, Origins] = dict(base.origins) if base else {}
        self._held: dict[Span, int] = {}
        self._parents: dict[Span, int] = defaultdict(int)
        for span in layout:
            for child in self.children(span):
                self._parents[child] += 1

    def children(self, span: Span) -> set[Span]:
        return {child for children in self.layout[span] for child in children}

    def step(self, span: Span) -> Step:
        shape = self.shapes[span.shape]
        sources = [
            Source(split.rules, *(self.layers[child] for child in children))
            for split, children in zip(shape.splits, self.layout[span], strict=True)
        ]
        return Step(shape.states, sources, self.meter, self.answers, span.shape == len(self.shapes) - 1)

    def store(self, span: Span, layer: Layer) -> None:
        self.layers[span] = layer
        if layer.origins is not None:
            self.origins[span] = layer.origins
            self.meter.held += layer.origins.bytes
        self._hold(span, layer.bytes)
        for child in self.children(span):
            self._parents[child] -= 1
            if child in self._held:
                self._hold(child, self.layers[child].bytes if self._parents[child] else 0)
            if not self._parents[child]:
                del self.layers[child]
        self.meter.reserve(0)

    def outcome(self, columns: Offsets | None) -> Outcome:
        root = self.layers[Span(len(self.shapes) - 1, 0)]
        count = None if root.counts is None else root.total
        log_count = math.log(count) if count else log_sum(root.log_weights)
        return Outcome(
            self.shapes,
            self.layout,
            self.origins,
            log_count,
            count,
            self.meter.work,
            self.meter.account,
            columns,
        )

    def _hold(self, span: Span, size: int) -> None:
        self.meter.held += size - self._held.get(span, 0)
        self._held[span] = size


def list_shapes(
    shapes: list[Shape], budget: float, control: Control, answers: bool, columns: Offsets | None = None
) -> Outcome | None:
    """The subset construction, which is the FPRAS with nothing dropped. None if it is over budget."""
    exact = Pass(shapes, lay_out(shapes, lambda _: True, control), Meter(control, budget), answers)
    try:
        for span in exact.layout:
            step = exact.step(span)
            exact.meter.expect(step.least_work)
            exact.store(span, step.list_all())
    except OverBudget:
        return None
    return exact.outcome(columns)
