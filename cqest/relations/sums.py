"""The bottom-up sum over a join tree, in any semiring: Yannakakis's algorithm with aggregation.

Each node sends its parent a *message*: for each value of their join key, the sum over the node's rows of
the product of the messages from below. So the last message is the sum, over all rows of the join, of the
product of the values that the tables give them, grouped by the root's key.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes
from cqest.runtime.control import Control


class Factor(NamedTuple):
    """Gives row r the value `values[links[r]]`."""

    links: Codes
    values: NDArray

    @classmethod
    def of_rows(cls, values: NDArray) -> Factor:
        return cls(np.arange(len(values), dtype=np.int32), values)


class SumNode(NamedTuple):
    """A table in a tree whose children come first. Rows need not be sorted or distinct.

    `keys` (rows,) in `range(size)` join it to its parent. Each child is its index, and the rows' keys to it.
    """

    keys: Codes
    size: int
    children: tuple[tuple[int, Codes], ...] = ()


class Semiring:
    """Any semiring of two ufuncs. The subclasses in `semirings.py` only make `sum_by` fast.

    >>> least = Semiring(np.minimum, np.add, np.inf, 0, float)
    >>> least.sum_by(np.array([0, 0, 2]), 3, [Factor.of_rows(np.array([5.0, 4.0, 7.0]))]).tolist()
    [4.0, inf, 7.0]
    """

    def __init__(self, plus: np.ufunc, times: np.ufunc, zero: Any, one: Any, dtype: type):
        self.plus, self._times, self.zero, self.one, self.dtype = plus, times, zero, one, dtype

    def times(self, left: NDArray, right: NDArray) -> NDArray:
        return self._times(left, right, dtype=self.dtype)

    def product(self, factors: Sequence[Factor], rows: int) -> NDArray:
        """Each row's product."""
        if not factors:
            return np.full(rows, self.one, self.dtype)
        products: NDArray = factors[0].values[factors[0].links].astype(self.dtype, copy=False)
        for links, values in factors[1:]:
            products = self.times(products, values[links])
        return products

    def sum_by(self, keys: Codes, size: int, factors: Sequence[Factor]) -> NDArray:
        """For each key in `range(size)`, the sum of the products of the rows that have it."""
        sums: NDArray = np.full(size, self.zero, self.dtype)
        self.plus.at(sums, keys, self.product(factors, len(keys)))
        return sums

    def factors(self, node: SumNode, messages: Sequence[NDArray]) -> list[Factor]:
        """The messages to a node. Those on one column multiply by key, not by row."""
        factors: dict[tuple[int, int], Factor] = {}
        for child, links in node.children:
            column, values = (id(links), len(messages[child])), messages[child]
            if column in factors:
                values = self.times(values, factors[column].values)
            factors[column] = Factor(links, values)
        return list(factors.values())

    def by_node(self, factors: Iterable[tuple[int, Factor]]) -> dict[int, Factor]:
        """The `values` of `sum_up`, from any number of factors for each node."""
        values: dict[int, Factor] = {}
        for node, factor in factors:
            if node in values:
                factor = Factor.of_rows(self.product([values[node], factor], len(factor.links)))
            values[node] = factor
        return values


def sum_up(
    nodes: Sequence[SumNode],
    semiring: Semiring,
    control: Control,
    *,
    values: Mapping[int, Factor] = {},
    known: Mapping[int, NDArray] = {},
    adjust: Callable[[int, NDArray], NDArray] = lambda node, message: message,
) -> list[NDArray]:
    """Each node's message. Nodes may share one, so none may be changed in place.

    The rows of the nodes in `values` have those values, and all others the semiring's one. Messages that
    are `known` are taken as they are. Each new one passes through `adjust`.
    """
    messages: list[NDArray] = []
    for index, node in enumerate(nodes):
        if index in known:
            messages.append(known[index])
            continue
        control.check()
        with np.errstate(over="ignore", invalid="ignore"):
            factors = semiring.factors(node, messages) + ([values[index]] if index in values else [])
            messages.append(adjust(index, semiring.sum_by(node.keys, node.size, factors)))
    return messages
