from collections import Counter

import pytest
from scipy.stats import chisquare

import cqest
from tests.api.shapes import HOPS, SHAPES, rows_of

METHODS = ["auto", "exact", "walk", "fpras"]


def uniformity(conn, sql, sample):
    """The p-value of the sample, against each row of the query being equally likely."""
    truth, seen = Counter(conn.sql(sql).fetchall()), Counter(rows_of(sample))
    assert set(seen) <= set(truth)
    expected = [rows * sample.num_rows / truth.total() for rows in truth.values()]
    return chisquare([seen[row] for row in truth], expected).pvalue


@pytest.fixture
def small(graph):
    """About a hundred answers a query, with from one to hundreds of joined rows each."""
    graph.execute("DELETE FROM edge WHERE src > 11 OR dst > 11 OR (src * 5 + dst * 3) % 7 < 3")
    return graph


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("method", METHODS)
def test_samples_are_uniform(small, no_head_start, shape, method):
    sql = SHAPES[shape].replace("+ 9", "+ 1")
    sample = cqest.sample_answers(sql, small, 4000, method=method, seed=0)
    assert sample.num_rows == 4000
    assert sample.schema == small.sql(sql).to_arrow_table().schema
    assert uniformity(small, sql, sample) > 1e-4


def test_that_test_fails_for_rows_of_the_unprojected_join(small):
    sql = SHAPES["endpoints"]
    biased = cqest.sample_answers(sql.replace("DISTINCT", ""), small, 4000, seed=0)
    assert uniformity(small, sql, biased) < 1e-20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", ["endpoints", "triangles", "union all"])
def test_without_replacement_no_row_comes_more_often_than_it_occurs(small, no_head_start, shape, method):
    truth = Counter(small.sql(SHAPES[shape]).fetchall())
    prepared = cqest.prepare(SHAPES[shape], small)
    some = Counter(rows_of(prepared.sample(truth.total() // 2, replace=False, method=method, seed=0)))
    assert some.total() == truth.total() // 2 and some <= truth
    assert Counter(rows_of(prepared.sample(10**9, replace=False, method=method, seed=0))) == truth


def test_a_seed_fixes_the_sample_on_any_number_of_threads(graph):
    samples = []
    for threads in (1, 4):
        graph.execute(f"SET threads = {threads}")
        samples.append(cqest.sample_answers(SHAPES["union"], graph, 3000, method="walk", seed=3))
    assert samples[0].equals(samples[1])
    assert not samples[0].equals(cqest.sample_answers(SHAPES["union"], graph, 3000, method="walk", seed=4))


def test_no_rows_gives_the_typed_columns(graph):
    sql = f"SELECT a.src, b.dst::VARCHAR AS Name {HOPS}"
    assert cqest.sample_answers(sql, graph, 0).equals(graph.sql(f"{sql} LIMIT 0").to_arrow_table())


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"n": -1}, ValueError),
        ({"n": 2.5}, TypeError),
        ({"replace": "no"}, TypeError),
        ({"n": 10**13}, cqest.LimitError),
    ],
)
def test_a_bad_request_is_refused(conn, options, error):
    with pytest.raises(error):
        cqest.sample_answers("SELECT 1", conn, **options)
