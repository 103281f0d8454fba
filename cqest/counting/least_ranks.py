"""Distinct counts from the k-th least of uniform ranks, which has a beta law (docs/aggregates.md)."""

from __future__ import annotations

import math

import numpy as np

from cqest.arrays.types import Floats

_STEPS = 32
"""Counts are tried in steps of a part of epsilon."""


def ranks_needed(epsilon: float, delta: float) -> int:
    """A k whose intervals are within epsilon for large counts. Those for small counts are narrower."""
    from scipy.special import gammainccinv, gammaincinv

    sizes = np.ceil(np.geomspace(4, 2**30, 2000))
    widest = (1 + epsilon) / (1 - epsilon) / (1 + epsilon / _STEPS) ** 2
    enough = gammainccinv(sizes, delta / 2) <= widest * gammaincinv(sizes, delta / 2)
    return int(sizes[np.argmax(enough)] if enough.any() else sizes[-1])


def counts_between(ranks: Floats, k: int, most: int, epsilon: float, delta: float) -> tuple[Floats, Floats]:
    """The least and the greatest count, from k to `most`, that each k-th least rank does not rule out."""
    from scipy.special import betainccinv, betaincinv

    counts = np.unique(np.round(np.geomspace(k, most, 2 + int(math.log(most / k) * _STEPS / epsilon))))
    earliest, latest = (quantile(k, counts - k + 1, delta / 2) for quantile in (betaincinv, betainccinv))
    too_small, not_too_large = np.searchsorted(-earliest, -ranks), np.searchsorted(-latest, -ranks, "right")
    low, high = np.append(k, counts + 1)[too_small], np.append(counts - 1, most)[not_too_large]
    return np.minimum(low, most), np.maximum(high, k)
