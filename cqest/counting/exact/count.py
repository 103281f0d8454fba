"""The exact number of rows of an acyclic join or of runs of an automaton, and sums over them, at any size."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial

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
    """The root has one key. A row of a node in `multiplicities` counts that many times."""
    factors = [(index, Factor.of_rows(times)) for index, times in multiplicities.items()]
    return int(sum_integers(nodes, control, factors)[0])


def sum_integers(
    nodes: Sequence[SumNode], control: Control, factors: Sequence[tuple[int, Factor]]
) -> NDArray:
    """For each key of the root, the sum of the products of these nodes' `factors`: int64, or Python's ints.

    A sum of magnitudes in floats is exact below 2**53. Above, it says where the result lies, and sums modulo
    2**64 and enough primes say which integer there it is.
    """
    tallies: Tallies = {}

    def messages(
        semiring: Semiring, convert: Callable[[NDArray], NDArray], known: Mapping[int, NDArray] = {}
    ) -> list[NDArray]:
        with np.errstate(over="ignore", invalid="ignore"):
            values = semiring.by_node((at, Factor(links, convert(own))) for at, (links, own) in factors)
        return sum_up(nodes, semiring, control, values=values, known=known)

    def remainders(prime: int) -> NDArray:
        ring = Counts(np.uint64, control, prime, tallies)
        known = {index: ring.reduced(sums) for index, sums in exact.items()}
        return messages(ring, partial(_modulo, prime), known)[-1].astype(np.uint64, copy=False)

    floats = messages(Counts(np.float64, control, 0, tallies), _magnitudes)
    rough, rows = float(floats[-1].max()), sum(len(node.keys) for node in nodes)
    is_signed = any(values.min(initial=0) < 0 for _, (_, values) in factors)
    if rough < EXACT_FLOATS and not is_signed:
        return floats[-1].astype(np.int64)
    exact = {
        index: sums if sums.dtype == np.uint32 else sums.astype(np.int64).view(np.uint64)
        for index, sums in enumerate(floats)
        if not is_signed and (sums.dtype == np.uint32 or sums.max(initial=0) < EXACT_FLOATS)
    }
    if rough < _WORD // 4:
        return remainders(0).view(np.int64)
    centres: NDArray | int = 0
    if not math.isfinite(rough):
        logs = messages(Logarithms(control), lambda values: log(_magnitudes(values)))[-1]
        error = 1 << int(max(0.0, float(logs.max())) / math.log(2) + 2)
    elif is_signed:
        error = 2 * int(rough)
    else:
        roundings = 2 * rows + len(nodes) + 2 * len(factors)
        centres, error = np.frompyfunc(int, 1, 1)(floats[-1]), (int(rough) * roundings >> 51) + 1
    least, span = centres - error, 2 * error + 1
    passes = span.bit_length() // _PRIME_BITS
    if passes > 8 and passes * len(nodes) * costs.SUM_PASS_ROWS > rows:
        return messages(INTEGERS, lambda values: values.astype(object))[-1]
    residues, modulus, primes = remainders(0).astype(object), _WORD, _primes()
    while modulus < span:
        prime = next(primes)
        residues += modulus * (
            (remainders(prime).astype(object) - residues) * pow(modulus, -1, prime) % prime
        )
        modulus *= prime
    return np.asarray(least + (residues - least) % modulus)


def _magnitudes(values: NDArray) -> NDArray:
    return np.abs(values.astype(np.float64))


def _modulo(prime: int, values: NDArray) -> NDArray:
    """Without a prime, modulo 2**64."""
    return (values % (prime or _WORD) if prime or values.dtype == object else values).astype(np.uint64)


def _primes() -> Iterator[int]:
    """Primes below 2**31: a product of two residues, or a sum over 2**32 rows, fits in a word."""
    divisors = np.arange(3, 46_342, 2)
    return (odd for odd in range(2**31 - 1, 2**_PRIME_BITS, -2) if (odd % divisors).all())
