"""Turn the outcomes of many seeds into rows of the two tables, and say which of them are faults."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from benchmarks.guarantee.trials import Tally
from cqest import Estimate

COUNT_HEADERS = [
    "Seeds",
    "Sampled",
    "Misses ε",
    "Miss rate (95% interval)",
    "Interval misses",
    "Worst error",
    "Mean error",
]
SAMPLE_HEADERS = ["Samples", "Distance from uniform", "Noise alone", "χ² p-value"]
SIGNIFICANCE = 1e-4
FPRAS_DISTANCE = 0.01


def score_counts(results: Sequence[Estimate], truth: int, *, proven: bool) -> tuple[list[object], list[str]]:
    """A count that did not converge misses ε if its value does, although it promised only its interval."""
    epsilon, delta, seeds = results[0].epsilon, results[0].delta, len(results)
    signed = np.array([(result.value - truth) / max(1, truth) for result in results])
    errors = np.abs(signed).tolist()
    misses = sum(error > epsilon for error in errors)
    outside = sum(not result.low <= truth <= result.high for result in results)
    sampled = sum(not result.exact for result in results)
    faults = []
    if any(result.exact and result.value != truth for result in results):
        faults.append("an exact count is wrong")
    if proven and stats.binomtest(max(misses, outside), seeds, delta, alternative="greater").pvalue < 0.025:
        faults.append(f"a proven bound misses more often than delta={delta:g}")
    low, high = stats.binomtest(misses, seeds).proportion_ci(0.95)
    rate = f"{misses / seeds:.1%} ({low:.1%} to {high:.1%})" if sampled else "exact"
    mean = f"{signed.mean():+.2%} ± {signed.std() / seeds**0.5:.2%}"
    return [seeds, sampled, misses, rate, outside, f"{max(errors):.1%}", mean], faults


def score_samples(tally: Tally, *, exactly_uniform: bool) -> tuple[list[object], list[str]]:
    """The distance is total variation over the groups; `noise` is its mean for a truly uniform sampler."""
    size = int(tally.observed.sum())
    faults = [f"{tally.strays} samples are not answers"] if tally.strays else []
    if not size:
        return [0, "–", "–", "–"], faults
    distance = np.abs(tally.observed / size - tally.shares).sum() / 2
    ideal = np.random.default_rng(0).multinomial(size, tally.shares, 1000)
    noise = np.abs(ideal / size - tally.shares).sum(axis=1).mean() / 2
    p_value = stats.chisquare(tally.observed, size * tally.shares).pvalue
    if p_value < SIGNIFICANCE if exactly_uniform else distance > FPRAS_DISTANCE + 2 * noise:
        faults.append("the samples are further from uniform than promised")
    shown = f"{p_value:.2g}" if p_value > 1e-9 else "< 1e-9"
    return [f"{size:,}", f"{distance:.3f}", f"{noise:.3f}", shown], faults
