"""`python -m benchmarks.spark.differential` runs as many of these as you like."""

from collections import Counter

import pytest

from tests.spark.oracle import outcomes


@pytest.mark.parametrize(("route", "seeds"), [("driver", range(12)), ("cluster", range(25, 29))])
def test_generated_queries_agree_with_spark(spark, route, seeds):
    found = list(outcomes(spark, seeds, [route]))
    assert [outcome for outcome in found if outcome[2] == "different"] == []
    assert Counter(outcome[2] for outcome in found)["same"] >= len(seeds) / 2
