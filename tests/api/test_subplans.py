from itertools import combinations

import pytest

import cqest


@pytest.fixture
def tables(conn):
    for name, step in (("r", 3), ("s", 5), ("t", 7), ("u", 2)):
        conn.execute(f"""
            CREATE TABLE {name} AS
            SELECT nullif(i * {step} % 11, 4) AS x, nullif(i * i % 6, 1) AS y, i AS z FROM range(40) AS n(i)
            UNION ALL SELECT NULL, NULL, 40
        """)
    return conn


def sub_join(conn, aliases, conditions):
    """DuckDB's count over some tables, with the conditions that mention no others."""
    kept = [text for needs, text in conditions if set(needs) <= aliases]
    sql = f"SELECT count(*) FROM {', '.join(aliases)} WHERE {' AND '.join(['true', *kept])}"
    return conn.sql(sql).fetchall()[0][0]


@pytest.mark.parametrize(
    ("written", "implied", "subplans"),
    [
        (
            [("rs", "r.x = s.x"), ("st", "s.x = t.x"), ("tu", "t.y = u.y"), ("u", "u.z < 30")],
            [("rt", "r.x = t.x")],
            12,
        ),
        ([("rs", "r.x = s.x"), ("st", "s.y = t.y"), ("tu", "t.x = u.x"), ("ur", "u.y = r.y")], [], 13),
        ([("rs", "r.x = s.x"), ("rs", "r.y = s.y"), ("st", "s.z < t.x"), ("tu", "t.y + u.y = 3")], [], 10),
        ([("rs", "r.x IS NOT DISTINCT FROM s.x"), ("tu", "t.y = u.y")], [], 6),
        ([("rs", "r.x = s.x"), ("rs", "r.y = s.x")], [("r", "r.x = r.y")], 5),
    ],
    ids=["implied equality", "cycle", "composite key and checks", "two components", "implied filter"],
)
def test_every_connected_sub_join_equals_duckdbs_count(tables, written, implied, subplans):
    sql = f"SELECT DISTINCT R.z FROM R, s, t, u WHERE {' AND '.join(text for _, text in written)}"
    estimates = cqest.estimate_subplans(sql, tables, epsilon=0)
    assert len(estimates) == subplans
    assert list(estimates)[:4] == [frozenset(name) for name in "rstu"]
    for aliases, estimate in estimates.items():
        assert estimate.exact and estimate.value == sub_join(tables, aliases, written + implied), aliases


@pytest.mark.parametrize("most", [0, 2])
def test_a_condition_on_a_key_takes_values_that_its_first_table_lacks(tables, most):
    written = [("rs", "r.x = s.x"), ("r", f"r.z < {most}"), ("st", "(s.x * t.y) % 4 = 1")]
    implied = [("rt", "(r.x * t.y) % 4 = 1")]
    sql = f"FROM r, s, t WHERE {' AND '.join(text for _, text in written)}"
    for source in (tables, cqest.Index(tables)):
        estimates = cqest.estimate_subplans(sql, source, epsilon=0)
        assert frozenset("st") in estimates
        for aliases, estimate in estimates.items():
            assert estimate.value == sub_join(tables, aliases, written + implied), aliases


def test_too_many_sub_plans_are_refused_unless_their_size_is_limited(tables):
    sql = "SELECT count(*) FROM r r0 " + " ".join(f"JOIN r r{i} USING (z)" for i in range(1, 16))
    with pytest.raises(cqest.LimitError, match="max_size"):
        cqest.estimate_subplans(sql, tables)
    estimates = cqest.estimate_subplans(sql, tables, max_size=2)
    aliases = [f"r{i}" for i in range(16)]
    assert set(estimates) == {frozenset(some) for size in (1, 2) for some in combinations(aliases, size)}
    assert {estimate.value for estimate in estimates.values()} == {41}


def test_an_outer_join_has_no_sub_plans(tables):
    with pytest.raises(cqest.UnsupportedError):
        cqest.estimate_subplans("SELECT * FROM r LEFT JOIN s USING (x)", tables)
