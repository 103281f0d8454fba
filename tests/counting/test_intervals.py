import math

import numpy as np
import pytest
from scipy.stats import binom

from cqest.counting.intervals import BettingInterval, CatoniInterval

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


def catoni_misses(bias):
    misses = 0
    for seed in range(REPEATS):
        interval = CatoniInterval(DELTA, 0.2, variance=0.25)
        # The largest variance allowed, all of it in a rare heavy run, at a count far past floats.
        runs = np.where(np.random.default_rng(seed).random(40) < 0.1, 2.5, 1 - 1.5 / 9)
        interval.logs = (np.log(runs * bias) + 2000).tolist()
        reading = interval.read()
        assert reading.log_high - reading.log_low < 0.6
        misses += not reading.log_low <= 2000 <= reading.log_high
    return misses


def test_the_catoni_interval_covers_and_its_test_can_fail():
    assert catoni_misses(1.0) <= MOST_MISSES < catoni_misses(1.4)


def test_runs_without_spread_give_no_empirical_interval():
    interval = CatoniInterval(0.05, 0.1, variance=1.0)
    interval.logs = [5.0] * 50
    assert interval.read_spread() is None
