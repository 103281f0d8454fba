"""Counts and samples inside DuckDB, against DuckDB running the query."""

import math
from collections import Counter

import pytest
from scipy.stats import chisquare

import cqest
from tests.backends.duckdb.test_codes import COLUMNS, fill
from tests.backends.duckdb.test_decoding import CHANGED_BY_ARROW
from tests.backends.in_engine.forcing import every_rank_tried, in_engine
from tests.graph_queries import PAIRS, rows_in
from tests.sql.differential import outcomes
from tests.sql.oracle import difference

HOPS = "FROM edge a JOIN edge b ON a.dst = b.src"
THREE_HOPS = f"{HOPS} JOIN edge c ON b.dst = c.src"
SUMS = {
    "chain": f"SELECT a.src, b.tag, c.dst {THREE_HOPS}",
    "star": f"SELECT a.tag, b.dst, c.dst {HOPS} JOIN edge c ON a.src = c.dst",
    "free-connex": f"SELECT DISTINCT a.src, a.dst, b.dst {THREE_HOPS}",
    "semi and anti": "FROM edge a WHERE dst IN (SELECT src FROM edge) "
    "AND NOT EXISTS (FROM edge b WHERE b.src = a.dst AND b.dst = a.src)",
    "cross product": "SELECT a.tag, b.src FROM edge a, edge b WHERE b.dst = 1",
    "NULL as a key": "SELECT a.src, b.src FROM edge a JOIN edge b ON a.dst IS NOT DISTINCT FROM b.dst",
    "outer join": "SELECT a.tag, b.dst FROM edge a LEFT JOIN edge b ON a.dst = b.src",
    "no answer": f"SELECT a.tag {HOPS} WHERE b.dst > 99",
}
WALKS = {
    "pairs": PAIRS,
    "far pairs": f"SELECT DISTINCT a.tag, c.dst {THREE_HOPS}",
    "three ends": f"SELECT DISTINCT a.src, b.dst, c.tag {HOPS} JOIN edge c ON c.src = a.dst",
    "triangles": f"SELECT a.tag, b.tag, c.src {THREE_HOPS} AND c.dst = a.src",
    "a hidden cycle": f"SELECT DISTINCT a.src, c.tag {THREE_HOPS} AND c.dst = a.src",
    "comparison": f"SELECT a.tag, b.dst {HOPS} WHERE a.src < b.dst",
    "condition": f"SELECT DISTINCT a.src, b.dst {HOPS} WHERE (a.src + b.dst) % 3 = 0",
    "no way back": f"{PAIRS} WHERE NOT EXISTS (FROM edge c WHERE c.src = b.dst AND c.dst = a.src)",
    "rows times pairs": f"SELECT e.tag, p.dst FROM edge e JOIN ({PAIRS}) p ON e.dst = p.src",
}
AS_WRITTEN = {
    "union": f"SELECT a.src, b.dst {HOPS} UNION SELECT dst, src FROM edge",
    "collation": "SELECT a.src FROM edge a JOIN edge b ON a.tag COLLATE nocase = upper(b.tag)",
}


@pytest.fixture
def edges(conn):
    conn.execute(
        "SET threads = 1; CREATE TABLE edge AS SELECT i * i % 7 AS src, nullif(i % 9, 8) AS dst, "
        "['x', 'y', NULL][i % 4 + 1] AS tag FROM (FROM range(24) UNION ALL FROM range(3)) r(i)"
    )
    return conn


@pytest.mark.parametrize(
    ("method", "sql"),
    [
        pytest.param(method, sql, id=name)
        for method, queries in (("sum", SUMS), ("walk", WALKS), ("as written", AS_WRITTEN))
        for name, sql in queries.items()
    ],
)
def test_each_answer_has_one_rank(edges, method, sql):
    with every_rank_tried() as used:
        assert difference(edges, sql, edges.sql(sql).to_arrow_table()) is None
    assert used == {method: 2}


def test_generated_queries(conn):
    conn.execute("SET threads = 1")
    with every_rank_tried() as used:
        results = list(outcomes(conn, range(20)))
    assert [result for result in results if result.verdict == "different"] == []
    assert used["sum"] >= 5


@pytest.mark.parametrize(
    ("sql", "method"), [(SUMS["outer join"], "auto"), (PAIRS, "walk"), (WALKS["comparison"], "walk")]
)
def test_samples_are_uniform(edges, sql, method):
    truth = Counter(edges.sql(sql).fetchall())
    with in_engine():
        sample = cqest.sample_answers(sql, edges, 4000, seed=1, method=method)
    seen = Counter(zip(*(column.to_pylist() for column in sample.columns), strict=True))
    assert seen.keys() == truth.keys()
    expected = [4000 * count / truth.total() for count in truth.values()]
    assert chisquare([seen[row] for row in truth], expected).pvalue > 1e-3


def test_a_walk_without_replacement_ends_in_the_listing(edges):
    with in_engine():
        some, every = (
            cqest.sample_answers(PAIRS, edges, n, replace=False, method="walk", seed=0).to_pylist()
            for n in (10, 1000)
        )
    assert len({tuple(row.values()) for row in some}) == len(some) == 10
    assert Counter(tuple(row.values()) for row in every) == Counter(edges.sql(PAIRS).fetchall())


@pytest.mark.parametrize("name", ["pairs", "triangles"])
def test_a_forced_walk_gives_an_interval(edges, name):
    with in_engine():
        found = cqest.estimate_cardinality(WALKS[name], edges, epsilon=0.1, method="walk", seed=0)
    assert (found.method, found.converged, found.exact) == ("walk", True, False)
    assert found.low <= rows_in(edges, WALKS[name]) <= found.high


@pytest.mark.parametrize("limit", ["LIMIT 5", "OFFSET 7", "LIMIT 900 OFFSET 7", "OFFSET 900"])
def test_limit_and_offset_apply_once(edges, limit):
    for sql in (f"{PAIRS} {limit}", f"{HOPS} {limit}", f"{AS_WRITTEN['union']} {limit}"):
        with in_engine():
            assert cqest.estimate_cardinality(sql, edges, epsilon=0).value == rows_in(edges, sql)


def test_a_seed_gives_the_same_on_any_threads_and_in_any_order(conn):
    results = []
    for threads, order in ((1, "i"), (2, "hash(i)")):
        conn.execute(
            f"SET threads = {threads}; CREATE OR REPLACE TABLE edge AS SELECT hash(i, 1) % 40000 AS src, "
            f"hash(7 * i) % 40000 AS dst, [0e0, -0e0][i % 2 + 1] AS tag "
            f"FROM range(130000) r(i) ORDER BY {order}"
        )
        with in_engine():
            count = cqest.estimate_cardinality(PAIRS, conn, seed=3, method="walk")
            rows = cqest.sample_answers(f"SELECT a.tag, b.dst {HOPS}", conn, 20, seed=3)
            pairs = cqest.sample_answers(PAIRS, conn, 20, seed=3, method="walk")
        results.append(repr((count.value, count.low, rows.to_pylist(), pairs.to_pylist())))
    assert results[0] == results[1]


def star(tables):
    return "SELECT t0.n AS a, t1.n AS b FROM t t0" + "".join(
        f" JOIN t t{i} ON t{i}.k = t0.k" for i in range(1, tables)
    )


@pytest.fixture
def hubs(conn):
    conn.execute("CREATE TABLE t AS SELECT (i < 9990)::INT AS k, i % 2 AS n FROM range(20000) r(i)")
    return conn


@pytest.mark.parametrize("tables", [4, 5, 8, 12])
def test_counts_of_any_size_are_exact(hubs, tables):
    with in_engine():
        assert cqest.estimate_cardinality(star(tables), hubs).value == 9990**tables + 10010**tables


def test_draws_past_64_bits(hubs):
    with in_engine():
        sample = cqest.sample_answers(star(6), hubs, 400, seed=0)
        with pytest.raises(cqest.LimitError, match="38 digits"):
            cqest.sample_answers(star(12), hubs, 1)
    seen = Counter(tuple(row.values()) for row in sample.to_pylist())
    assert len(seen) == 4 and all(abs(count - 100) < 4 * math.sqrt(75) for count in seen.values())


@pytest.mark.parametrize("name", ["text", "double", "hugeint", "enum", "list", "tuple", "union", "variant"])
def test_values_come_back_unchanged(conn, name):
    fill(conn, *COLUMNS[name])
    sql = "SELECT a.i, a.x FROM a JOIN b ON a.i = b.i"
    with in_engine():
        found = cqest.sample_answers(sql, conn, 99, replace=False, seed=0)
    expected = conn.sql(sql).to_arrow_table()
    assert found.schema.equals(expected.schema, check_metadata=True)
    rows = [sorted(str(table.slice(i, 1)) for i in range(table.num_rows)) for table in (found, expected)]
    assert rows[0] == rows[1]


def test_a_value_that_arrow_would_change_is_refused(conn):
    fill(conn, *COLUMNS[CHANGED_BY_ARROW[0]])
    with in_engine(), pytest.raises(cqest.UnsupportedError, match="Arrow would change"):
        cqest.sample_answers("FROM a", conn, 99, replace=False)
