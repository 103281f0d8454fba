"""The exact number of runs of an automaton, by sums from the bottom up."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ranges import tally
from cqest.arrays.types import Codes
from cqest.counting.automaton import Automaton, Node
from cqest.counting.weights import RunWeights, add_through
from cqest.model import costs
from cqest.runtime.control import Control
from cqest.runtime.kernel import kernel

Factor = tuple[Codes, NDArray]
"""A column of child states, and the value of each state."""

_WORD, _EXACT_FLOATS, _PRIME_BITS = 1 << 64, 1 << 53, 30
_MANY_ROWS = 1 << 19


def count_runs(automaton: Automaton, control: Control) -> int:
    """The number of runs, exact at any size. Rows need not be sorted or distinct.

    A sum in floats is exact below 2**53. Above, it says where the count lies, and sums modulo 2**64 and
    enough primes say which integer there it is.
    """
    sums = Sums(automaton, control)
    with np.errstate(over="ignore", invalid="ignore"):
        floats = sums.by_state(np.float64)
    rough = float(floats[-1][0])
    if rough < _EXACT_FLOATS:
        return int(rough)
    if math.isfinite(rough):
        roundings = sum(2 * node.rows + len(node.children) for node in automaton.nodes)
        error = (int(rough) * roundings >> 51) + 1
        least, span = int(rough) - error, 2 * error + 1
    else:
        log_count = max(0.0, float(RunWeights(automaton, control).values[-1][0]))
        least, span = 0, 1 << int(log_count / math.log(2) + 2)
    passes = span.bit_length() // _PRIME_BITS
    if passes > 8 and passes * len(automaton.nodes) * costs.SUM_PASS_ROWS > automaton.rows:
        return _count_in_big_integers(automaton, control)
    residue, modulus = int(sums.by_state(np.uint64, 0, floats)[-1][0]), _WORD
    primes = _primes()
    while modulus < span:
        prime = next(primes)
        wanted = int(sums.by_state(np.uint64, prime, floats)[-1][0])
        residue += modulus * ((wanted - residue) * pow(modulus, -1, prime) % prime)
        modulus *= prime
    return least + (residue - least) % modulus


def _primes() -> Iterator[int]:
    """Primes below 2**31: a product of two residues, or a sum over 2**32 rows, fits in a word."""
    divisors = np.arange(3, 46_342, 2)
    return (odd for odd in range(2**31 - 1, 2**_PRIME_BITS, -2) if (odd % divisors).all())


def _count_in_big_integers(automaton: Automaton, control: Control) -> int:
    sums: list[NDArray] = []
    for node in automaton.nodes:
        control.check()
        sums.append(np.zeros(node.states, object))
        np.add.at(sums[-1], node.state, row_products(factors_of(node, sums)) if node.children else 1)
    return int(sums[-1][0])


class Sums:
    """Passes over an automaton's rows. On large nodes the time goes to cache misses, so values are narrow."""

    def __init__(self, automaton: Automaton, control: Control):
        self.nodes, self.control = automaton.nodes, control
        self._tallies: dict[tuple[int, int], NDArray] = {}

    def by_state(self, kind: type, prime: int = 0, rough: Sequence[NDArray] = ()) -> list[NDArray]:
        """The runs from each state of each node. Sums in floats, `rough`, are reused where they are exact."""
        sums: list[NDArray] = []
        for index, node in enumerate(self.nodes):
            self.control.check()
            if not node.children:
                total = self._tally(node.state, node.states)
            elif rough and rough[index].max(initial=0) < _EXACT_FLOATS:
                total = rough[index].astype(np.int64).view(kind)
            else:
                total = self._add_up(node, factors_of(node, sums, kind, prime), kind, prime)
            sums.append(total.astype(kind, copy=False) % prime if prime else total)
        return sums

    def _tally(self, keys: Codes, size: int) -> NDArray:
        if (id(keys), size) not in self._tallies:
            self._tallies[id(keys), size] = self._in_shares(
                lambda rows: tally(keys[rows], size), len(keys), size
            )
        return self._tallies[id(keys), size]

    def _add_up(self, node: Node, factors: list[Factor], kind: type, prime: int) -> NDArray:
        states, values = factors[0]
        if node.states == len(factors) == 1 and not prime and (id(states), len(values)) in self._tallies:
            products = np.multiply(self._tally(states, len(values)), values, dtype=kind)
            if kind is not np.float64 or np.isfinite(products).all():  # Else an unused state overflowed.
                return products.sum(keepdims=True)
        narrow = node.rows > _MANY_ROWS and not prime and len(factors) < 3
        factors = [
            (states, values.astype(np.uint32 if narrow and _is_narrow(values) else kind, copy=False))
            for states, values in factors
        ]
        return self._in_shares(partial(_add_rows, node, factors, kind, prime), node.rows, node.states)

    def _in_shares(self, add: Callable[[slice], NDArray], rows: int, size: int) -> NDArray:
        shares = self.control.threads if rows > max(_MANY_ROWS, 2 * self.control.threads * size) else 1
        parts = [slice(rows * i // shares, rows * (i + 1) // shares) for i in range(shares)]
        total, *others = self.control.map(add, parts)
        for other in others:
            total += other
        return total


def _is_narrow(values: NDArray) -> bool:
    return values.dtype == np.uint32 or values.max() < 1 << 32


def _add_rows(node: Node, factors: list[Factor], kind: type, prime: int, rows: slice) -> NDArray:
    keys, factors = node.state[rows], [(states[rows], values) for states, values in factors]
    total: NDArray = np.zeros(node.states, kind)
    if len(factors) == 1 and node.states == 1 and len(keys) > _MANY_ROWS:
        total[0] = _total(*factors[0], total[0])
    elif len(factors) == 1:
        add_through(keys, *factors[0], total)
    elif len(factors) == 2 and not prime and node.states == 1 and len(keys) > _MANY_ROWS:
        total[0] = _total_of_products(*factors[0], *factors[1], total[0])
    elif len(factors) == 2 and not prime:
        _add_products(keys, *factors[0], *factors[1], total)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            np.add.at(total, keys, row_products(factors, prime))
    return total


def factors_of(node: Node, sums: list[NDArray], kind: type = object, prime: int = 0) -> list[Factor]:
    """The node's factors. Children on one column multiply by state, not by row."""
    factors: dict[tuple[int, int], Factor] = {}
    for child, states in zip(node.children, node.child_states, strict=True):
        key, values = (id(states), len(sums[child])), sums[child]
        if key in factors:
            values = np.multiply(values, factors[key][1], dtype=kind)
            values = values % prime if prime else values
        factors[key] = (states, values)
    return list(factors.values())


def row_products(factors: list[Factor], prime: int = 0) -> NDArray:
    products = factors[0][1][factors[0][0]]
    for states, values in factors[1:]:
        products *= values[states]
        if prime:
            products %= prime
    return products


@kernel
def _add_products(
    keys: Codes, left: Codes, left_values: NDArray, right: Codes, right_values: NDArray, sums: NDArray
) -> None:
    """sums[keys[r]] += left_values[left[r]] * right_values[right[r]] for each row r."""
    for row in range(len(keys)):
        sums[np.uint32(keys[row])] += left_values[np.uint32(left[row])] * right_values[np.uint32(right[row])]


@kernel
def _total(links: Codes, values: NDArray, total: Any) -> Any:
    """As `add_through` for one key, whose sum then stays in a register."""
    for link in links:
        total += values[np.uint32(link)]
    return total


@kernel
def _total_of_products(
    left: Codes, left_values: NDArray, right: Codes, right_values: NDArray, total: Any
) -> Any:
    for row in range(len(left)):
        total += left_values[np.uint32(left[row])] * right_values[np.uint32(right[row])]
    return total
