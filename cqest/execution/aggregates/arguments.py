"""The values of a cell's argument: a sum of products of columns."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Floats
from cqest.execution.aggregates.figures import as_reals
from cqest.model.aggregation import Polynomial

_ROOM = 2.0**62


@dataclass(frozen=True, eq=False)
class Arguments:
    """`numbers(column)` has a value for each code: a float, or digits with the column's scale."""

    numbers: Callable[[int], NDArray]
    scales: Mapping[int, int | None]

    def reals(self, column: int) -> Floats:
        return as_reals(self.numbers(column), self.scales[column])

    def finite(self, column: int) -> Floats:
        """With 0 for NaN and the infinities."""
        reals = self.reals(column)
        return np.where(np.isfinite(reals), reals, 0.0)

    def shift(self, columns: tuple[int, ...], scale: int) -> int:
        """What gives a product of exact columns so many decimals."""
        return int(10 ** (scale - sum(self.scales[column] or 0 for column in columns)))

    def evaluate(self, terms: Polynomial, codes: Mapping[int, NDArray], scale: int | None) -> NDArray:
        """In floats, or exactly with this scale."""
        if scale is None:
            return np.sum(
                [sign * math.prod(self.reals(c)[codes[c]] for c in own) for sign, own in terms], axis=0
            )
        products = (math.prod(self.numbers(c)[codes[c]].astype(object) for c in own) for _, own in terms)
        return np.sum(
            [p * (t.sign * self.shift(t.columns, scale)) for p, t in zip(products, terms, strict=True)], 0
        )


def span_of(terms: Polynomial, spans: Mapping[int, tuple[float, float]]) -> tuple[float, float]:
    """Bounds on the sum, from those on its columns."""
    low = high = 0.0
    for sign, columns in terms:
        ends = [float(sign)]
        for column in columns:
            corners = [end * own for end in ends for own in spans[column]]
            ends = [min(corners), max(corners)]
        low, high = low + ends[0], high + ends[1]
    return low, high


def with_room(integers: NDArray, times: float) -> NDArray:
    """As Python's ints, unless so many times the largest fits in a word."""
    if integers.dtype == object or (np.abs(integers.astype(float)).max(initial=1) * times < _ROOM):
        return integers
    return integers.astype(object)
