import numpy as np
import pytest
from scipy.special import logsumexp

from cqest.arrays.logs import accumulate, log_dot, log_sum, log_sums, log_totals
from cqest.arrays.ragged import group_by


@pytest.mark.parametrize("spread", [1, 280, 300, 5000])
def test_every_sum_keeps_groups_that_are_far_apart_or_empty(spread):
    rng = np.random.default_rng(0)
    keys = rng.integers(4, size=60).astype(np.int32)
    logs = np.array([-spread, 0, spread, -np.inf])[keys] + rng.random(60)
    truth = [*(logsumexp(logs[keys == key]) for key in range(3)), -np.inf, -np.inf]
    assert log_sums(keys, 5, logs) == pytest.approx(truth)
    assert log_totals(group_by(keys, 5), logs) == pytest.approx(truth)
    assert accumulate(group_by(keys, 5), logs)[1] == pytest.approx(truth)
    assert log_dot(keys == np.arange(5)[:, None], logs) == pytest.approx(truth)
    assert [log_sum(logs[keys == key]) for key in range(5)] == pytest.approx(truth)
