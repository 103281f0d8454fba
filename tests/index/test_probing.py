"""The walk and the listing over an index's orders."""

from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

import cqest
from cqest.api import queries
from cqest.execution import probing
from cqest.relations import probes
from tests.index.differential import index_outcomes, probed

QUERIES = [
    "SELECT a.id, b.id FROM e a JOIN e b ON a.y = b.x WHERE a.id < 20 AND b.y <> 1",
    "SELECT a.id, b.id, c.id FROM e a, e b, e c WHERE a.y = b.x AND b.y = c.x AND c.y = a.x AND a.id > 9",
    "SELECT DISTINCT a.x, b.y FROM e a JOIN e b ON a.y = b.x WHERE b.id % 3 > 0",
    "SELECT a.id, b.id FROM e a JOIN e b ON a.y = b.x AND a.id + 9 < b.id",
    "SELECT a.id, b.id FROM e a JOIN e b USING (y) WHERE (a.x = 1 AND b.x > 2) OR (a.x > 3 AND b.x = 0)",
    "SELECT id FROM e a WHERE EXISTS (FROM e b WHERE b.x = a.y AND b.id > a.id) "
    "AND NOT EXISTS (FROM e c WHERE c.y = a.x AND c.id < a.id)",
    "SELECT id FROM e WHERE x = 1 UNION ALL SELECT a.id + 100 * b.id + 100 FROM e a JOIN e b USING (x, y)",
]


@pytest.fixture
def index(conn, monkeypatch):
    conn.execute("""
        CREATE TABLE e AS SELECT i AS id, (hash(i) % 7 * (hash(i, 1) % 3) // 2)::INT AS x,
            nullif(hash(i, 2) % 6, 5)::INT AS y FROM range(40) r(i)""")
    monkeypatch.setattr(queries, "_by_first_route", None)  # Only probing can answer.
    with probed(1e12):
        yield cqest.Index(conn)


def uniformity(conn, index, sql):
    answers = conn.execute(sql).fetchall()
    sample = cqest.sample_answers(sql, index, 60 * len(answers), method="walk", seed=1)
    seen = Counter(zip(*(column.to_pylist() for column in sample.columns), strict=True))
    assert len(answers) > 4 and set(seen) <= set(answers)
    return chisquare([seen[answer] for answer in answers]).pvalue


@pytest.mark.parametrize("sql", QUERIES)
def test_walks_are_unbiased_and_listings_exact(conn, index, monkeypatch, sql):
    answers = len(conn.execute(sql).fetchall())
    walk = cqest.estimate_cardinality(sql, index, method="walk", epsilon=0.01, delta=1e-4, seed=1)
    assert walk.converged and not walk.exact and walk.low <= answers <= walk.high
    assert uniformity(conn, index, sql) > 1e-4
    for module in (probes, probing):
        monkeypatch.setattr(module, "CHUNK", 7)
    monkeypatch.setattr(probing, "_FIRST_PILOT", 16)  # Each chunk may cost a statement.
    assert cqest.estimate_cardinality(sql, index, epsilon=0).value == answers
    assert cqest.sample_answers(sql, index, answers + 1, replace=False).num_rows == answers


def test_explain_says_that_the_index_is_probed(conn, index, monkeypatch):
    joined = "FROM e a JOIN e b ON a.y = b.x WHERE a.id < 5"
    partners = [n for (n,) in conn.execute(f"SELECT count(*) {joined} GROUP BY a.id").fetchall()]
    plan = cqest.explain(f"{joined} AND b.y <> 1", index)
    ((root, checks),) = [(branch.root, branch.checks) for branch in plan.branches]
    assert plan.method == "exact" and "index" in plan.reason and checks == ("a.id < 5", "b.y <> 1")
    ((starts,),), (child,) = conn.execute("SELECT count(y) FROM e WHERE id < 5").fetchall(), root.children
    assert (root.atoms, root.rows, child.atoms, child.rows) == (("a",), starts, ("b",), 40)
    assert (child.mean_fanout, child.max_fanout) == (sum(partners) / starts, max(partners))
    assert "agrees on" in str(cqest.explain(QUERIES[1], index))
    assert "no matching row in c with c.id < a.id" in str(cqest.explain(QUERIES[5], index))
    monkeypatch.undo()
    assert "index" not in cqest.explain(QUERIES[0], conn).reason


def test_weights_beyond_a_double_are_left_to_the_other_methods(conn):
    conn.execute("CREATE TABLE t AS SELECT i, if(i < 30000, 0, i) AS k FROM range(33000) r(i)")
    joins = " ".join(f"JOIN t a{n} USING (k)" for n in range(1, 72))
    index = cqest.Index(conn)
    with probed():
        assert cqest.estimate_cardinality(f"FROM t a {joins} WHERE a.i >= 30000", index).value == 3000
        assert cqest.estimate_cardinality("FROM t JOIN t b USING (i)", index, epsilon=1e-200).value == 33000


def test_a_walk_that_ignores_its_weights_is_caught(conn, index, monkeypatch):
    def unweighted(*arguments):
        found = one(*arguments)
        return {**found, probes.WEIGHT: np.ones_like(found[probes.WEIGHT])}

    one = probes.Search.one
    monkeypatch.setattr(probes.Search, "one", unweighted)
    assert uniformity(conn, index, QUERIES[0]) < 1e-4


def test_a_seed_gives_the_same_on_any_number_of_threads(conn, index):
    conn.execute("SET threads = 1")
    found = [
        cqest.estimate_cardinality(QUERIES[1], source, method="walk", epsilon=0.005, seed=3).to_dict()
        for source in (index, cqest.Index(conn))
    ]
    assert {**found[0], "seconds": 0} == {**found[1], "seconds": 0}


@pytest.mark.parametrize("first", [0, 765])
def test_generated_queries_agree_with_duckdb(conn, first):
    conn.execute("SET threads = 1")
    results = list(index_outcomes(conn, range(first, first + 20)))
    assert [result for result in results if result.verdict == "different"] == []
    assert sum(result.answers > 0 for result in results) >= 8
