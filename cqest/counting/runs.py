"""The exact number of runs, by one bottom-up sum, and uniform runs, by one descent.

These are the answers when the automaton is unambiguous.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import numpy as np
from numpy.typing import NDArray

from cqest.control import Control
from cqest.counting.automaton import Automaton, Codes, Node
from cqest.counting.problem import Answers
from cqest.counting.ranges import Offsets, draw_rows, key_offsets
from cqest.counting.weights import RunWeights, add_through
from cqest.kernel import kernel

RANKABLE = 1 << 62
_WORD, _EXACT_FLOATS = 1 << 64, 1 << 53
_THREAD_ROWS = 1 << 19


def count_runs(automaton: Automaton, control: Control) -> int:
    """The number of runs, exact at any size. Rows need not be sorted or distinct.

    A sum in floats is exact below 2**53. Above, it says where the count lies, and sums modulo 2**64 and
    enough primes say which integer there it is.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        floats = _state_sums(automaton, control, np.float64)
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
    residue, modulus = int(_state_sums(automaton, control, np.uint64, 0, floats)[-1][0]), _WORD
    primes = _primes()
    while modulus < span:
        prime = next(primes)
        wanted = int(_state_sums(automaton, control, np.uint64, prime, floats)[-1][0])
        residue += modulus * ((wanted - residue) * pow(modulus, -1, prime) % prime)
        modulus *= prime
    return least + (residue - least) % modulus


def _primes() -> Iterator[int]:
    """Primes below 2**31: a product of two residues, or a sum over 2**32 rows, fits in a word."""
    divisors = np.arange(3, 46_342, 2)
    return (odd for odd in range(2**31 - 1, 2**30, -2) if (odd % divisors).all())


@kernel
def _tally(keys: Codes, sums: NDArray) -> None:
    for key in keys:
        sums[np.uint32(key)] += 1


@kernel
def _add_products(
    keys: Codes, left: Codes, left_values: NDArray, right: Codes, right_values: NDArray, sums: NDArray
) -> None:
    """sums[keys[r]] += left_values[left[r]] * right_values[right[r]] for each row r."""
    for row in range(len(keys)):
        sums[np.uint32(keys[row])] += left_values[np.uint32(left[row])] * right_values[np.uint32(right[row])]


def _state_sums(
    automaton: Automaton, control: Control, kind: type, prime: int = 0, rough: Sequence[NDArray] = ()
) -> list[NDArray]:
    """The runs from each state of each node. Sums in floats, `rough`, are reused where they are exact."""
    sums: list[NDArray] = []
    for index, node in enumerate(automaton.nodes):
        control.check()
        if rough and rough[index].max(initial=0) < _EXACT_FLOATS:
            total: NDArray = rough[index].astype(kind)
        else:
            shares = (
                control.threads if node.rows > max(_THREAD_ROWS, 2 * control.threads * node.states) else 1
            )
            parts = [slice(node.rows * i // shares, node.rows * (i + 1) // shares) for i in range(shares)]
            total, *others = control.map(
                partial(_add_rows, node, _factors(node, sums, prime), kind, prime), parts
            )
            for other in others:
                total += other
        sums.append(total % prime if prime else total)
    return sums


def _add_rows(
    node: Node, factors: list[tuple[Codes, NDArray]], kind: type, prime: int, rows: slice
) -> NDArray:
    keys, factors = node.state[rows], [(states[rows], values) for states, values in factors]
    total: NDArray = np.zeros(node.states, kind)
    if not factors:
        _tally(keys, total)
    elif len(factors) == 1:
        add_through(keys, *factors[0], total)
    elif len(factors) == 2 and not prime:
        _add_products(keys, *factors[0], *factors[1], total)
    else:
        with np.errstate(over="ignore", invalid="ignore"):
            np.add.at(total, keys, _row_products(factors, prime))
    return total


def _factors(node: Node, sums: list[NDArray], prime: int = 0) -> list[tuple[Codes, NDArray]]:
    """Each column of child states with its values. Children on one column multiply by state, not by row."""
    factors: dict[tuple[int, int], tuple[Codes, NDArray]] = {}
    for child, states in zip(node.children, node.child_states, strict=True):
        key, values = (id(states), len(sums[child])), sums[child]
        if key in factors:
            values = values * factors[key][1] % prime if prime else values * factors[key][1]
        factors[key] = (states, values)
    return list(factors.values())


def _row_products(factors: list[tuple[Codes, NDArray]], prime: int = 0) -> NDArray:
    products = factors[0][1][factors[0][0]]
    for states, values in factors[1:]:
        products *= values[states]
        if prime:
            products %= prime
    return products


@kernel
def _rows_of_ranks(start: Offsets, before: NDArray, states: Codes, ranks: NDArray) -> Offsets:
    """The row holding each of ranks (n,) among the runs of states (n,); ranks become ranks in the row.

    before (rows + 1,) is the running sum of the rows' runs, modulo 2**64.
    """
    rows = np.empty(len(states), np.int64)
    for at in range(len(states)):
        first = start[states[at]]
        count, base = start[states[at] + 1] - first, before[first]
        while count > 1:
            half = count >> 1
            first += half if before[first + half] - base <= ranks[at] else 0
            count -= half
        rows[at] = first
        ranks[at] -= before[first] - base
    return rows


class Runs:
    """The `Listing` of an automaton's runs, each given by its labels."""

    def __init__(self, automaton: Automaton, control: Control):
        self.automaton, self.control = automaton, control
        self.count = count_runs(automaton, control)

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        if self.count < RANKABLE:
            return self.unrank(rng.integers(self.count, size=n))
        nodes, weights = self.automaton.nodes, self._weights
        labels = np.empty((n, len(nodes)), np.int64)
        states = {len(nodes) - 1: np.zeros(n, np.int32)}
        for index, node in reversed(list(enumerate(nodes))):
            self.control.check()
            start, at = weights.starts(node.state, node.states), states.pop(index)
            rows = draw_rows(start[at], start[at + 1], weights.shares(index), rng.random(n))
            labels[:, index] = node.label[rows]
            states.update(zip(node.children, (column[rows] for column in node.child_states), strict=True))
        return labels

    def unrank(self, ranks: NDArray[np.int64]) -> Answers:
        nodes, (sums, tables) = self.automaton.nodes, self._ranking
        labels = np.empty((len(ranks), len(nodes)), np.int64)
        pending = {len(nodes) - 1: (np.zeros(len(ranks), np.int32), ranks.astype(np.uint64))}
        for index, node in reversed(list(enumerate(nodes))):
            self.control.check()
            states, rest = pending.pop(index)
            rows = _rows_of_ranks(*tables[index], states, rest)
            labels[:, index] = node.label[rows]
            for child, column in zip(node.children, node.child_states, strict=True):
                below = column[rows]
                rest, own = np.divmod(rest, sums[child][below])
                pending[child] = (below, own)
        return labels

    @cached_property
    def _weights(self) -> RunWeights:
        return RunWeights(self.automaton, self.control)

    @cached_property
    def _ranking(self) -> tuple[list[NDArray], list[tuple[Offsets, NDArray]]]:
        # A sum may wrap around only at a state that no run reaches.
        sums = _state_sums(self.automaton, self.control, np.uint64)
        tables = []
        for node in self.automaton.nodes:
            before = np.arange(node.rows + 1, dtype=np.uint64)
            if node.children:
                np.cumsum(_row_products(_factors(node, sums)), out=before[1:])
            tables.append((key_offsets(node.state, node.states), before))
        return sums, tables
