import math

import numpy as np
import pytest
from scipy.stats import binom

from cqest.counting.intervals import BettingInterval, MissedShare, audit_variance, steered_high

DELTA, REPEATS = 0.3, 200
MOST_MISSES = binom.isf(1e-4, REPEATS, DELTA)


def betting_misses(draw, mean, arrange=lambda trials: trials):
    """How many of the repeats ever exclude the mean, over several looks."""
    misses = 0
    for seed in range(REPEATS):
        rng, interval = np.random.default_rng(seed), BettingInterval(DELTA, 0.2)
        interval.use_bound(0.0)
        readings = []
        for size in (50, 100, 400, 1500):
            interval.add(arrange(draw(rng, size)))
            readings.append(interval.read())
        misses += any(not reading.log_low <= math.log(mean) <= reading.log_high for reading in readings)
    return misses


def coin(chance):
    return lambda rng, n: (rng.random(n) < chance).astype(float)


@pytest.mark.parametrize(
    ("draw", "mean"),
    [
        (coin(0.5), 0.5),
        (coin(0.02), 0.02),
        (coin(0.995), 0.995),
        (lambda rng, n: np.where(rng.random(n) < 0.001, 1.0, 0.002), 0.001 + 0.999 * 0.002),
    ],
    ids=["fair", "rare", "almost certain", "rare and heavy"],
)
def test_the_betting_interval_covers_at_every_look(draw, mean):
    assert betting_misses(draw, mean) <= MOST_MISSES


def test_that_test_fails_for_biased_trials():
    assert betting_misses(coin(0.6), 0.5) > MOST_MISSES


def test_evidence_carries_over_to_a_tighter_bound():
    rng, interval = np.random.default_rng(0), BettingInterval(0.01, 0.05)
    for bound, trials in ((10_000, 3000), (400, 20_000)):
        interval.use_bound(math.log(bound))
        interval.add(coin(100 / bound)(rng, trials))
    reading = interval.read()
    assert 90 < math.exp(reading.log_low) < 100 < math.exp(reading.log_high) < 110


@pytest.mark.parametrize("side", [0.0, 1.0])
def test_a_run_of_equal_trials_rules_out_just_what_its_exact_chance_allows(side):
    """A coin gives such a run with a known chance, and no valid interval can be narrower than that says."""
    interval = BettingInterval(1e-30, 10.0)
    interval.use_bound(0.0)
    interval.add(np.full(5000, side))
    reading = interval.read()
    log_chance = 5000 * (reading.log_low if side else math.log1p(-math.exp(reading.log_high)))
    assert 1.6 * math.log(1e-30 / 2) < log_chance <= math.log(1e-30 / 2)


def test_the_ends_are_where_the_documented_supermartingale_reaches_two_over_delta():
    trials, interval = np.linspace(0.6, 1, 8), BettingInterval(0.5, 100.0)
    interval.use_bound(0.0)
    interval.add(trials)
    reading, centre, stake = interval.read(), 0.5, 1.9
    penalty = (-math.log(1 - 0.95) - 0.95) / 0.95**2 * stake**2 * ((trials - centre) ** 2).sum()
    for sign, end in ((1, reading.log_low), (-1, reading.log_high)):
        assert sign * stake * (trials - math.exp(end)).sum() - penalty == pytest.approx(math.log(2 / 0.5))


def chance_of_a_wrong_bound(share, variance, claimed, delta, audits=6):
    """Exactly, for the law that is worst for the bound: audits that are either 0 or `share + variance`."""
    hit, chance, paths = share / (share + variance), 0.0, [((), 1.0)]
    while paths:
        seen, reached = paths.pop()
        missed = MissedShare(delta, 1.0)
        for value in seen:
            missed.add(value, claimed, share)
        if missed.bound(1.0) < share:
            chance += reached
        elif len(seen) < audits:
            paths += [((*seen, 0.0), reached * (1 - hit)), ((*seen, share + variance), reached * hit)]
    return chance


@pytest.mark.parametrize(("share", "variance"), [(0.04, 0.04), (0.01, 0.002), (0.3, 0.5)])
def test_the_bound_on_the_missed_share_fails_no_more_often_than_delta(share, variance):
    assert 0.1 / 10 < chance_of_a_wrong_bound(share, variance, variance, 0.1) <= 0.1
    assert chance_of_a_wrong_bound(share, variance, variance / 8, 0.1) > 0.1


@pytest.mark.parametrize("found", [0.0, 0.002])
@pytest.mark.parametrize(("trials", "audits"), [(400, 40), (4000, 5)])
def test_the_steered_upper_end_is_the_last_count_that_some_split_into_c_and_r_explains(trials, audits, found):
    covered, missed = BettingInterval(0.05, 0.02, 2 / 3), MissedShare(0.05, 1 / 3)
    covered.use_bound(0.0)
    covered.add(np.random.default_rng(0).uniform(0.3, 0.7, trials))
    for _ in range(audits):
        missed.add(found, 0.04, 0.02)
    slope = 1 / (covered.high(1) - covered.high(0))

    def least_evidence(count):
        shares = [*np.linspace(0, 0.5, 200), max(0, 1 - covered.high(0) / count)]
        return min(
            max(0, slope * (count * (1 - r) - covered.high(0))) + missed.evidence(r, 0.4) for r in shares
        )

    assert least_evidence(steered_high(covered, missed, 0.4)) == pytest.approx(math.log(3 / 0.05))


def test_an_audit_has_the_variance_of_its_run_and_of_its_draws():
    assert audit_variance(7, 30.0, 5) == pytest.approx((1 + 1 / 30) ** 7 * (1 + 1 / 5) - 1)
