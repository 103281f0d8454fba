"""Back-pointers from a class to the trees merged into it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import accumulate
from cqest.arrays.ragged import Segments, group_by
from cqest.arrays.ranges import draw_rows
from cqest.arrays.types import Codes, Floats, Offsets

# Ranks lie below this, so a class with more trees is never unranked.
MAX_RANK = 2**62


class Choice(NamedTuple):
    """The top of each of n trees. `origins` (n, 3) is (left class, right class, label).

    `ranks` (n, 2), when unranking, are the places of the children within their classes.
    """

    splits: Codes
    origins: Codes
    ranks: Offsets | None = None


class Origins(Protocol):
    @property
    def bytes(self) -> int: ...

    def draw(self, classes: Codes, rng: np.random.Generator) -> Choice:
        """A tree of each class, by weight."""

    def unrank(self, classes: Codes, ranks: Offsets) -> Choice:
        """The tree at this place in each class. The classes are exact."""


def capped(counts: NDArray) -> Offsets:
    return np.minimum(counts, MAX_RANK).astype(np.int64)


@dataclass(eq=False)
class StoredOrigins:
    """One record for each combination. `sizes` (records, 2) counts the trees of its children, if exact."""

    size: int
    classes: Codes
    splits: Codes
    origins: Codes
    log_weights: Floats
    sizes: Offsets | None

    @property
    def bytes(self) -> int:
        return len(self.classes) * (40 if self.sizes is None else 64)

    def keeping(self, kept: NDArray[np.bool_]) -> StoredOrigins:
        """The records of the kept classes, which are numbered anew."""
        records = np.flatnonzero(kept[self.classes])
        classes = (np.cumsum(kept, dtype=np.int32) - 1)[self.classes[records]]
        splits, origins = self.splits[records], self.origins[records]
        return StoredOrigins(int(kept.sum()), classes, splits, origins, self.log_weights[records], None)

    def draw(self, classes: Codes, rng: np.random.Generator) -> Choice:
        starts = self._records.starts
        places = draw_rows(starts[classes], starts[classes + 1], self._running, rng.random(len(classes)))
        records = self._records.items[places]
        return Choice(self.splits[records], self.origins[records])

    def unrank(self, classes: Codes, ranks: Offsets) -> Choice:
        assert self.sizes is not None
        low, high = self._records.starts[classes], self._records.starts[classes + 1]
        base = self._trees_before[low]
        while (high - low > 1).any():
            middle = (low + high) // 2
            passed = self._trees_before[middle] - base <= ranks
            low, high = np.where(passed, middle, low), np.where(passed, high, middle)
        records = self._records.items[low]
        within = np.divmod(ranks - (self._trees_before[low] - base), self.sizes[records, 1])
        return Choice(self.splits[records], self.origins[records], np.column_stack(within))

    @cached_property
    def _records(self) -> Segments:
        return group_by(self.classes, self.size)

    @cached_property
    def _running(self) -> Floats:
        return accumulate(self._records, self.log_weights)[0]

    @cached_property
    def _trees_before(self) -> Offsets:
        """The sum may wrap around, but its differences are right within any class that can be unranked."""
        assert self.sizes is not None
        return np.concatenate([[0], np.cumsum(self.sizes.prod(axis=1)[self._records.items])])
