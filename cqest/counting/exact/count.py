"""The exact number of rows of an acyclic join, or of runs of an automaton, at any size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.logs import log
from cqest.model import costs
from cqest.relations.semirings import INTEGERS, Counts, Logarithms, Tallies
from cqest.relations.sums import Factor, Semiring, SumNode, sum_up
from cqest.runtime.control import Control

EXACT_FLOATS = 1 << 53
_WORD, _PRIME_BITS = 1 << 64, 30


def count_rows(
    nodes: Sequence[SumNode], control: Control, multiplicities: Mapping[int, NDArray[np.int64]] = {}
) -> int:
    """The root has one key. A row of a node in `multiplicities` counts that many times.

    A sum in floats is exact below 2**53. Above, it says where the count lies, and sums modulo 2**64 and
    enough primes say which integer there it is.
    """
    tallies: Tallies = {}

    def messages(
        semiring: Semiring, convert: Callable[[NDArray], NDArray], known: Mapping[int, NDArray] = {}
    ) -> list[NDArray]:
        values = {index: Factor.of_rows(convert(times)) for index, times in multiplicities.items()}
        return sum_up(nodes, semiring, control, values=values, known=known)

    floats = messages(Counts(np.float64, control, 0, tallies), lambda times: times.astype(np.float64))
    rough, rows = float(floats[-1][0]), sum(len(node.keys) for node in nodes)
    if rough < EXACT_FLOATS:
        return int(rough)
    if math.isfinite(rough):
        roundings = 2 * rows + len(nodes) + 2 * len(multiplicities)
        error = (int(rough) * roundings >> 51) + 1
        least, span = int(rough) - error, 2 * error + 1
    else:
        log_count = max(0.0, float(messages(Logarithms(control), log)[-1][0]))
        least, span = 0, 1 << int(log_count / math.log(2) + 2)
    passes = span.bit_length() // _PRIME_BITS
    if passes > 8 and passes * len(nodes) * costs.SUM_PASS_ROWS > rows:
        return int(messages(INTEGERS, lambda times: times.astype(object))[-1][0])
    exact = {
        index: sums if sums.dtype == np.uint32 else sums.astype(np.int64).view(np.uint64)
        for index, sums in enumerate(floats)
        if sums.dtype == np.uint32 or sums.max(initial=0) < EXACT_FLOATS
    }

    def remainder(prime: int) -> int:
        ring = Counts(np.uint64, control, prime, tallies)
        known = {index: ring.reduced(sums) for index, sums in exact.items()}
        return int(messages(ring, lambda times: ring.reduced(times.astype(np.uint64)), known)[-1][0])

    residue, modulus, primes = remainder(0), _WORD, _primes()
    while modulus < span:
        prime = next(primes)
        residue += modulus * ((remainder(prime) - residue) * pow(modulus, -1, prime) % prime)
        modulus *= prime
    return least + (residue - least) % modulus


def _primes() -> Iterator[int]:
    """Primes below 2**31: a product of two residues, or a sum over 2**32 rows, fits in a word."""
    divisors = np.arange(3, 46_342, 2)
    return (odd for odd in range(2**31 - 1, 2**_PRIME_BITS, -2) if (odd % divisors).all())
