"""Bands against DuckDB, on values at which its arithmetic rounds, overflows or meets the calendar."""

import math
import os
import random
from collections import Counter
from datetime import timedelta

import duckdb
import pytest
from scipy.stats import chisquare

import cqest
from cqest.counting.race import schedule
from tests.api.shapes import rows_of
from tests.sql.oracle import translated

SEEDS = int(os.environ.get("CQEST_TEST_SEEDS", "20"))
SMALL = ["0", "1", "2", "3", "-1", "-2", "5"]
FLOATS = [*SMALL, "0.1", "0.2", "0.3", "0.30000000000000004", "-0.0", "nan", "inf", "-inf", "1e-30", "1e-25"]
FLOATS += ["16777216", "16777218", "9007199254740992", "9007199254740994", "1e20", "3e38", "-3e38"]
DAYS = ["1969-12-31", "1970-01-01", "2020-02-29", "2020-03-28", "2020-03-29", "2020-03-30", "2020-04-28"]
TIMES = [*DAYS, "1969-12-31 23:59:59.5", "1969-12-31 23:30", "2020-03-29 00:00:05", "2020-03-29 05:00"]
TIMES += ["2020-03-29 23:30", "2020-10-25", "2020-10-25 23:30", "2011-12-29 12:00", "2011-12-31 12:00"]
VALUES = {
    "TINYINT": [*SMALL, "60", "-60"],
    "INTEGER": [*SMALL, "16777217", "16777219"],
    "BIGINT": [*SMALL, str(2**53 + 1), str(2**53 + 3), str(2**62 - 1), str(-(2**62))],
    "INT8": ["0", "1", *(str(2**63 - i) for i in (1, 2, 4))],
    "HUGEINT": [*SMALL, str(2**100), str(2**100 + 2)],
    "DECIMAL(4, 1)": [*SMALL, "0.1", "0.3", "2.5", "999.9"],
    "DECIMAL(18, 3)": [*SMALL, "0.101", "2.499", "999999999999999.999"],
    "FLOAT": FLOATS,
    "DOUBLE": [*FLOATS, "1e308", "-1e308", "5e-324", "1e-170"],
    "DATE": DAYS,
    "date": [*DAYS, "infinity", "-infinity", "5877641-01-01"],
    "TIMESTAMP": TIMES,
    "TIMESTAMP_S": TIMES,
    "TIMESTAMP_NS": [*TIMES, "2020-03-29 00:00:05.0000004", "2020-03-29 00:00:05.0000006"],
    "TIMESTAMPTZ": TIMES,
}
NUMBERS, MOMENTS = list(VALUES)[:9], ["DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_NS", "TIMESTAMPTZ"]
LIMITS = ["0", "1", "2", "-1", "0.1", "0.2", "2.5", "2e0", "0.1::FLOAT", str(2**63 - 1), "$c"]
LIMITS += ["'nan'::DOUBLE", "'inf'::DOUBLE", "-1e39", "NULL::INT", "a.r", "b.r"]
SPANS = [f"INTERVAL '{span}'" for span in ("0 s", "5 s", "-5 s", "4 h", "23 h", "1 day", "-1 day", "1 month")]
SPANS += ["INTERVAL '1 day -30 minutes'", "INTERVAL 1 YEAR", "to_hours(a.r * 12)", "to_days(b.r)"]
UNITS = ["year", "quarter", "month", "day", "hour", "minutes", "second", "millisecond", "microsecond"]
BOUNDS = ["{0} <= {1}", "{0} < {1}", "{0} >= {1}", "{1} < {0}", "{0} BETWEEN {1} AND {2}"]
MAGNITUDES = ["abs({0}) < {1}", "{1} >= abs({0})", "abs({0}) BETWEEN {1} AND {2}"]
CIRCLES = ["pow({0}, 2) + (a.r - b.r) ^ 2 <= {1}", "sqrt(({0}) * ({0}) + (a.r - b.r) ** 2) < {1}"]
KINDS = {
    "numbers": (NUMBERS, ["a.x - b.x"], BOUNDS + MAGNITUDES, LIMITS),
    "circles": (NUMBERS, ["a.x - b.x"], CIRCLES, LIMITS),
    "dates": (["date"], ["a.x - b.x"], BOUNDS + MAGNITUDES, LIMITS),
    "moments": (MOMENTS[1:], ["a.x - b.x"], BOUNDS, SPANS),
    "seconds": (
        MOMENTS[1:],
        ["epoch(a.x - b.x)", "extract(epoch FROM a.x - b.x)"],
        BOUNDS + MAGNITUDES,
        ["5", "84600", "86400", "-86400", "0.5"],
    ),
    "units": (MOMENTS[:3], [f"date_diff('{unit}', a.x, b.x)" for unit in UNITS], BOUNDS + MAGNITUDES, LIMITS),
}


def create(conn, name, type_):
    rows = [f"('{value}', {place % 4 - 1})" for place, value in enumerate(VALUES[type_])]
    values = f"VALUES {', '.join(rows)}, {rows[0]}, (NULL, 1), ('{VALUES[type_][1]}', NULL)"
    conn.execute(f"CREATE OR REPLACE TABLE {name} AS SELECT x::{type_} AS x, r FROM ({values}) v(x, r)")


@pytest.mark.parametrize("kind", KINDS)
def test_a_band_is_indexed_and_has_duckdbs_count(conn, kind):
    types, differences, forms, limits = KINDS[kind]
    indexed = []
    for seed in range(SEEDS):
        rng = random.Random(f"{kind} {seed}")
        conn.execute(f"SET TimeZone = '{rng.choice(['Europe/Berlin', 'Pacific/Apia'])}'")
        chosen = rng.choices(types, k=2)
        create(conn, "a", chosen[0])
        create(conn, "b", rng.choice(chosen))
        condition = rng.choice(forms).format(rng.choice(differences), *rng.choices(limits, k=2))
        sql = f"FROM a {rng.choice(['', '', 'LEFT', 'SEMI'])} JOIN b ON {condition}"
        params = {"c": rng.choice([2, 2.5])} if "$c" in sql else None
        try:
            ((truth,),) = conn.execute(f"SELECT count(*) {sql}", params).fetchall()
        except (duckdb.OutOfRangeException, duckdb.ConversionException, duckdb.BinderException):
            continue
        indexed.append(bool(translated(conn, sql, params).branches[0].comparisons))
        assert cqest.estimate_cardinality(sql, conn, params=params, epsilon=0).value == truth, (seed, sql)
    assert sum(indexed) > 0.8 * len(indexed) > 0.4 * SEEDS


@pytest.fixture
def points(conn):
    """Skewed, so that a sampler which favoured rows with few partners would show."""
    conn.execute("""
        CREATE TABLE p AS
        SELECT i AS id, i % 2 AS k, nullif(i * i // 40, 2) AS x, x + i % 5 AS y, x / 3 AS f,
               TIMESTAMPTZ '2020-03-27 00:00+00' + to_hours(7 * x) AS t
        FROM range(24) r(i)
    """)
    conn.execute("SET TimeZone = 'Europe/Berlin'")
    return conn


EXACT = [
    "a.k = b.k AND a.x - b.x <= 2",
    "abs(a.x - b.x) < 1.5",
    "a.x - b.x BETWEEN -1 AND a.k",
    "a.t - b.t BETWEEN INTERVAL 0 HOUR AND INTERVAL 5 HOUR",
    "a.x <= b.y AND b.x < a.y AND a.id <> b.id",
]
CHECKED = [
    "abs(a.f - b.f) <= 1",
    "a.t - b.t BETWEEN INTERVAL 1 DAY AND INTERVAL 2 DAY",
    "pow(a.x - b.x, 2) + pow(a.y - b.y, 2) <= 4",
]


@pytest.mark.parametrize("condition", EXACT + CHECKED)
@pytest.mark.parametrize(("join", "method"), [("JOIN", "auto"), ("FULL JOIN", "walk")])
def test_samples_are_uniform(points, monkeypatch, condition, join, method):
    monkeypatch.setattr(schedule, "FIRST_BUDGET", 1000.0)
    sql = f"SELECT a.id, b.id FROM p a {join} p b ON {condition}"
    assert bool(translated(points, sql).branches[0].predicates) == (condition in CHECKED)
    seen = Counter(rows_of(cqest.sample_answers(sql, points, 5000, method=method, seed=0)))
    assert set(seen) == set(points.sql(sql).fetchall())
    assert chisquare(list(seen.values())).pvalue > 1e-4


@pytest.mark.parametrize("type_", ["BIGINT", "UBIGINT"])
def test_a_difference_that_duckdb_cannot_hold_counts_as_the_number_that_it_is(conn, type_):
    low, high = (0, 2**64 - 1) if type_ == "UBIGINT" else (-(2**63), 2**63 - 1)
    conn.execute(f"CREATE TABLE t AS SELECT unnest([{low}, {low + 1}, {high - 1}, {high}])::{type_} AS x")
    assert cqest.estimate_cardinality("FROM t a, t b WHERE abs(a.x - b.x) <= 1", conn).value == 8


def test_an_infinite_moment_fails_as_in_duckdb(conn):
    conn.execute("CREATE TABLE t AS FROM (VALUES (TIMESTAMP '2020-01-01', 1), ('infinity', NULL)) v(t, k)")
    sql = "FROM t a, t b WHERE a.t - b.t < INTERVAL 1 DAY"
    with pytest.raises(cqest.QueryError, match="infinite"):
        cqest.estimate_cardinality(sql, conn)
    assert cqest.estimate_cardinality(f"{sql} AND a.k = b.k", conn).value == 1


def test_the_check_follows_the_parameter_of_each_call(points):
    sql = "FROM p a, p b WHERE a.t - b.t <= ?"
    for span in (timedelta(hours=1), timedelta(hours=48, minutes=30), timedelta(hours=1)):
        ((truth,),) = points.execute(f"SELECT count(*) {sql}", [span]).fetchall()
        assert cqest.estimate_cardinality(sql, points, params=[span], epsilon=0).value == truth
        assert bool(translated(points, sql, [span]).branches[0].predicates) == (span.days > 0)


def test_a_wide_band_is_counted_exactly_at_once(conn):
    conn.execute("CREATE TABLE t AS SELECT i AS x FROM range(40000) r(i)")
    estimate = cqest.estimate_cardinality("FROM t a, t b WHERE abs(a.x - b.x) < 10000", conn)
    assert estimate.exact and estimate.value == 40000**2 - 2 * math.comb(30001, 2)


def test_a_condition_that_can_only_be_tested_is_named(points):
    tested = "hash(a.id, b.id) % 2 = 0"
    assert "can only be tested" not in cqest.explain(f"FROM p a JOIN p b ON {CHECKED[0]}", points).reason
    assert (
        "hash(a.id, b.id) % 2) = 0 can only be tested"
        in cqest.explain(f"FROM p a JOIN p b ON {tested}", points).reason
    )
    for search in (f"ANTI JOIN p b ON {tested}", f"WHERE (SELECT count(*) FROM p b WHERE {tested}) > 1"):
        (fallback,) = cqest.explain(f"FROM p a {search}", points).fallbacks
        assert "hash(a.id, b.id) % 2) = 0, which can only be tested" in fallback
    points.execute("INSERT INTO p (id) FROM range(30000)")
    rare = "FROM p a, range(300000) n(i) ANTI JOIN range(300000) b(i) ON hash(n.i, b.i) = 1"
    assert "hash(n.i, b.i) = 1, which can only be tested" in cqest.explain(rare, points).fallbacks[0]
    with pytest.raises(cqest.LimitError, match=r"hash\(n.i, b.i\) = 1, which can only be tested"):
        cqest.estimate_cardinality(rare, points, timeout=0.5)
    prepared = cqest.prepare(f"FROM p a JOIN p b ON {tested}", points)
    prepared.estimate()
    with pytest.warns(cqest.CqestWarning, match=r"hash\(a.id, b.id\).* can only be tested"):
        prepared.estimate(epsilon=1e-6, method="walk", timeout=1)
