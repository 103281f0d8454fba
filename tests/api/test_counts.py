import dataclasses
import math

import numpy as np
import pytest
from scipy.stats import binom

import cqest
from tests.api.shapes import EMPTY, HOPS, SHAPES, true_count


@pytest.mark.parametrize("shape", SHAPES)
def test_exact_counts_equal_duckdbs(graph, shape):
    estimate = cqest.estimate_cardinality(SHAPES[shape], graph, epsilon=0)
    assert estimate.exact and estimate.converged and estimate.stderr == 0
    assert estimate.low == estimate.value == estimate.high == true_count(graph, SHAPES[shape]) > 0


@pytest.mark.parametrize("shape", SHAPES)
def test_the_walk_covers_as_often_as_promised(graph, no_head_start, shape):
    truth, prepared, seeds = true_count(graph, SHAPES[shape]), cqest.prepare(SHAPES[shape], graph), 20
    estimates = [prepared.estimate(method="walk", epsilon=0.15, delta=0.1, seed=s) for s in range(seeds)]
    assert all(e.converged and not e.exact and e.method == "walk" for e in estimates)
    misses = sum(not e.low <= truth <= e.high or abs(e.value - truth) > 0.15 * truth for e in estimates)
    assert misses <= binom.isf(1e-3, seeds, 0.1)
    values = np.array([estimate.value for estimate in estimates])
    assert len(set(values)) > 3
    assert values.mean() == pytest.approx(truth, rel=0.05)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", ["auto", "fpras"])
def test_the_other_methods_are_within_epsilon(graph, no_head_start, shape, method):
    truth = true_count(graph, SHAPES[shape])
    estimate = cqest.estimate_cardinality(SHAPES[shape], graph, method=method, epsilon=0.2, seed=0)
    assert estimate.converged and method in ("auto", estimate.method)
    assert estimate.low <= truth <= estimate.high
    assert abs(estimate.value - truth) <= 0.2 * truth


@pytest.mark.parametrize("shape", EMPTY)
@pytest.mark.parametrize("method", ["auto", "exact", "walk", "fpras"])
def test_an_empty_result_counts_zero_and_samples_no_row(graph, no_head_start, shape, method):
    estimate = cqest.estimate_cardinality(EMPTY[shape], graph, method=method, seed=0)
    assert (estimate.value, estimate.low, estimate.high, estimate.converged) == (0, 0, 0, True)
    assert estimate.exact or method == "walk"
    sample = cqest.sample_answers(EMPTY[shape], graph, 5, method=method)
    assert sample.num_rows == 0
    assert sample.schema == graph.sql(EMPTY[shape]).to_arrow_table().schema


@pytest.mark.parametrize(("method", "tables"), [("exact", 7), ("exact", 110), ("walk", 110), ("fpras", 110)])
def test_counts_pass_two_to_the_64_and_ten_to_the_308(conn, method, tables):
    conn.execute("CREATE TABLE t AS SELECT i % 2 AS k FROM range(2002) AS r(i)")
    sql = "SELECT count(*) FROM t t0 " + " ".join(f"JOIN t t{i} USING (k)" for i in range(1, tables))
    estimate, truth = (
        cqest.estimate_cardinality(sql, conn, method=method, epsilon=0.3, seed=0),
        2 * 1001**tables,
    )
    assert estimate.low <= truth <= estimate.high
    assert estimate.value == truth if method == "exact" else 10 * abs(estimate.value - truth) <= 3 * truth


@pytest.mark.parametrize("shape", ["endpoints", "triangles", "projected cycle", "union"])
@pytest.mark.parametrize("method", ["auto", "walk", "fpras"])
def test_a_seed_gives_the_same_whatever_the_threads_and_the_order_of_rows(
    graph, no_head_start, shape, method
):
    results = []
    for threads, order in ((1, "src, dst"), (3, "hash(dst, src)")):
        graph.execute(f"SET threads = {threads}; CREATE OR REPLACE TABLE edge AS FROM edge ORDER BY {order}")
        estimate = cqest.estimate_cardinality(SHAPES[shape], graph, method=method, epsilon=0.3, seed=5)
        results.append(dataclasses.replace(estimate, seconds=0))
    assert results[0] == results[1]


def test_a_prepared_query_keeps_its_data_and_repeats_itself(graph, no_head_start):
    prepared, truth = cqest.prepare(SHAPES["triangles"], graph), true_count(graph, SHAPES["triangles"])
    first, sample = prepared.estimate(seed=1), prepared.sample(20, seed=1)
    graph.execute("DROP TABLE edge")
    assert prepared.estimate(epsilon=0).value == truth
    assert prepared.estimate(seed=1).value == first.value
    assert prepared.sample(20, seed=1).equals(sample)


def test_an_estimate_is_a_frozen_number(graph):
    estimate = cqest.estimate_cardinality(f"SELECT count(*) {HOPS}", graph)
    assert (
        int(estimate)
        == float(estimate)
        == estimate.to_dict()["value"]
        == true_count(graph, f"SELECT 1 {HOPS}")
    )
    with pytest.raises(dataclasses.FrozenInstanceError):
        estimate.value = 0


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"epsilon": 1}, ValueError, "0 <= epsilon < 1"),
        ({"epsilon": math.nan}, ValueError, "epsilon"),
        ({"epsilon": "0.1"}, TypeError, "epsilon"),
        ({"delta": 0}, ValueError, "0 < delta < 1"),
        ({"seed": -1}, ValueError, "seed"),
        ({"seed": 1.5}, TypeError, "seed"),
        ({"method": "fast"}, ValueError, "'walk'"),
        ({"bounds": "loose"}, ValueError, "'proven'"),
        ({"timeout": 0}, ValueError, "positive"),
        ({"progress": "yes"}, TypeError, "progress"),
        ({"epsilon": 0, "method": "walk"}, ValueError, "exact count"),
    ],
)
def test_a_bad_option_names_the_valid_range(conn, options, error, message):
    with pytest.raises(error, match=message):
        cqest.estimate_cardinality("SELECT 1", conn, **options)


def test_bags_that_do_not_fit_are_refused_and_the_walk_still_counts(conn):
    conn.execute("CREATE TABLE edge AS SELECT i AS src, j AS dst FROM range(150) a(i), range(150) b(j)")
    conn.execute("SET memory_limit = '60MB'")
    with pytest.raises(cqest.LimitError, match=r"join a, b, c.*memory_limit"):
        cqest.prepare(SHAPES["triangles"], conn).estimate(epsilon=0)
    assert cqest.estimate_cardinality(SHAPES["triangles"], conn, epsilon=0).value == 150**3
    assert cqest.estimate_cardinality(SHAPES["triangles"], conn, seed=0).value == pytest.approx(
        150**3, rel=0.05
    )
