"""Compare a model's counts and samples with a list of its items."""

from collections import Counter
from fractions import Fraction

from scipy.stats import chisquare

METHODS = ("auto", "exact", "walk", "fpras")


def frozen(item):
    return frozenset(item.items()) if isinstance(item, dict) else item


def assert_count(estimate, truth):
    assert estimate.low <= truth <= estimate.high
    assert abs(estimate.value - truth) <= Fraction(estimate.epsilon) * truth
    assert estimate.converged
    assert not estimate.exact or estimate.value == truth


def is_uniform(sample, items):
    seen, expected = Counter(map(frozen, sample)), set(map(frozen, items))
    assert seen.keys() <= expected
    return len(expected) == 1 or chisquare([seen[item] for item in expected]).pvalue > 1e-5


def assert_matches(model, size, items, seed, methods=METHODS):
    """`size` is a tuple of the arguments that come before the options."""
    for method in methods:
        estimate = model.count(*size, method=method, epsilon=0.2, delta=1e-3, seed=seed)
        assert_count(estimate, len(items))
        assert estimate.exact or method != "exact"
        n = 30 * len(items) or 5
        sample = model.sample(*size, n, method=method, seed=seed)
        assert len(sample) == (n if items else 0)
        assert not items or is_uniform(sample, items), method
    if "exact" in methods:
        everything = model.sample(*size, len(items) + 3, replace=False, seed=seed)
        assert Counter(map(frozen, everything)) == Counter(map(frozen, items))
