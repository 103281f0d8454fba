"""The sketch of one node: classes of subtrees, each with the set of states that accept it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import TINY, accumulate, log, weights_of
from cqest.arrays.ragged import Segments, transpose
from cqest.arrays.types import Floats
from cqest.counting.fpras.combine import Holders
from cqest.counting.fpras.origins import Origins
from cqest.runtime.kernel import kernel


@dataclass(eq=False)
class Layer:
    """`counts` (int64, or Python ints) are the exact sizes of the classes, if nothing was ever dropped."""

    states: int
    sets: Segments
    log_weights: Floats
    counts: NDArray | None = None
    origins: Origins | None = None

    def __len__(self) -> int:
        return len(self.log_weights)

    @property
    def bytes(self) -> int:
        """Without the origins, which outlive the layer."""
        indexed = "holders" in self.__dict__
        return (16 if indexed else 4) * len(self.sets.items) + 24 * (len(self) + self.states)

    @cached_property
    def total(self) -> int:
        assert self.counts is not None
        return int(self.counts.sum())

    @cached_property
    def classes_of(self) -> Segments:
        return transpose(self.sets, self.states)

    @cached_property
    def holders(self) -> Holders:
        return Holders(self.classes_of, accumulate(self.classes_of, self.log_weights)[0])

    @property
    def popularity(self) -> Floats:
        """How many classes hold each state."""
        return self._sums[0]

    @property
    def log_masses(self) -> Floats:
        """ln of the weight of the classes that hold each state."""
        return self._sums[1]

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        weights = weights_of(self.log_weights)
        popularity, masses = np.zeros(self.states), np.zeros(self.states)
        _add_to_states(self.sets, weights.scaled, popularity, masses)
        if weights.shift - self.log_weights.min(initial=math.inf) > -math.log(TINY):
            return popularity, accumulate(self.classes_of, self.log_weights)[1]
        return popularity, log(masses) + weights.shift


def single_class(log_weight: float, count: int | None, origins: Origins | None = None) -> Layer:
    sets = Segments(np.array([0, 1]), np.zeros(1, np.int32))
    counts = None if count is None else np.array([count], np.int64 if count < 2**63 else object)
    return Layer(1, sets, np.array([log_weight]), counts, origins)


# What stands in for a missing child.
NO_CHILD = single_class(0.0, 1)


@kernel
def _add_to_states(sets: Segments, weights: Floats, popularity: Floats, masses: Floats) -> None:
    for own in range(len(weights)):
        for i in range(sets.starts[own], sets.starts[own + 1]):
            popularity[sets.items[i]] += 1
            masses[sets.items[i]] += weights[own]
