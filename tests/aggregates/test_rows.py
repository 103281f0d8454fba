from collections import Counter
from unittest.mock import patch

import numpy as np
import pytest
from scipy.stats import chisquare

import cqest
from benchmarks.aggregates import coverage
from benchmarks.workloads import path
from cqest.counting import race
from cqest.model import costs
from tests.aggregates.generator import estimating, rows_of

# From vertex v, (v + 1) * 10**19 paths of 20 steps start: DuckDB could never list them.
PATHS = "SELECT s.v, count(*) AS n, max(e19.dst + s.v) AS top " + path(19) + " JOIN start s ON s.dst = e1.src"


@pytest.fixture
def clique(conn):
    conn.execute("CREATE TABLE edge AS SELECT a.range AS src, b.range AS dst FROM range(10) a, range(10) b")
    conn.execute("CREATE TABLE start AS SELECT src AS v, dst FROM edge WHERE dst <= src")
    return conn


def test_having_is_counted_without_the_join(clique):
    sql = f"{PATHS} GROUP BY 1 HAVING n > 35 * 10 ** 18 AND top < 18"
    for text, count in ((sql, 6), (f"SELECT count(*) FROM ({sql})", 6), (f"{sql} LIMIT 4 OFFSET 3", 3)):
        found = cqest.estimate_cardinality(text, clique, timeout=20)
        assert (found.value, found.exact) == (count, True)
    plan = cqest.explain(sql, clique, timeout=20)
    assert not plan.fallbacks and "the groups of this join" in plan.counted


def test_a_count_of_groups_that_intervals_chose_is_not_called_exact(conn):
    coverage.create_tables(conn)
    sql = f"SELECT e1.src // 30 {path(3)} AND e3.dst = e1.src GROUP BY 1 HAVING count(*) > 20"
    with estimating():
        found = cqest.estimate_cardinality(sql, conn, epsilon=0.2, seed=0)
        assert cqest.estimate_cardinality(sql, conn, method="exact").exact
    assert (found.low, found.high, found.exact) == (len(conn.sql(sql)), len(conn.sql(sql)), False)


def is_uniform(conn, sql, groups):
    drawn = Counter(rows_of(cqest.sample_answers(sql, conn, 2000, seed=0, timeout=20)))
    assert set(drawn) == {(v, (v + 1) * 10**19, v + 9) for v in groups}
    return chisquare(list(drawn.values())).pvalue > 1e-4


def test_groups_are_sampled_uniformly_with_their_aggregates(clique):
    assert is_uniform(clique, f"{PATHS} GROUP BY 1", range(10))
    assert is_uniform(clique, f"{PATHS} GROUP BY 1 HAVING top > 11 ORDER BY n DESC LIMIT 5", range(5, 10))
    assert cqest.sample_answers(f"{PATHS} GROUP BY 1", clique, 99, replace=False, timeout=20).num_rows == 10
    sample = race.sample

    def biased(problem, n, *arguments, **options):
        pairs = sample(problem, 2 * n, *arguments, **options)
        return np.maximum(pairs[:n], pairs[n:])

    with patch.object(race, "sample", biased):
        assert not is_uniform(clique, f"{PATHS} GROUP BY 1", range(10))


@pytest.mark.parametrize("routed_rows", [1, 10**6])
def test_a_plan_shows_each_edges_fan_out(conn, routed_rows):
    conn.execute("CREATE TABLE a AS SELECT range % 4 AS k FROM range(4000)")
    conn.execute("CREATE TABLE b AS SELECT least(range, 1) AS k FROM range(900)")
    with patch.multiple(costs, ROUTED_ROWS=routed_rows, ROUTED_INTEGER_ROWS=routed_rows):
        plan = cqest.explain("FROM a JOIN b USING (k)", conn)
    root = plan.branches[0].root
    (child,) = root.children
    assert (root.atoms, root.mean_fanout, child.mean_fanout, child.max_fanout) == (("a",), None, 225, 899)
    assert "fan-out 225, max 899" in str(plan) and "fan-out 225, max 899" in plan._repr_html_()
