from decimal import Decimal
from fractions import Fraction
from unittest.mock import patch

import pyarrow as pa
import pytest

import cqest
from benchmarks.aggregates import coverage
from benchmarks.workloads import path
from cqest.api import aggregates as driver
from cqest.api.groups import EngineIsQuicker
from cqest.backends.duckdb import glance
from cqest.model import costs
from tests.aggregates.generator import create_tables, difference, estimating, rows_of, whole_runs

JOIN = "FROM r a JOIN s b ON a.k = b.k"

IN_THE_KERNELS = [
    f"SELECT count(*), sum(a.i), min(b.s), median(a.t) {JOIN} WHERE a.j = 77",
    f"SELECT a.j, count(*) {JOIN} WHERE a.j = 77 GROUP BY 1",
    f"SELECT a.j, sum(b.w), avg(b.w), min(b.w), max(b.w), median(b.w), sum(b.b) {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT a.j, b.j, avg(a.i + b.i) AS i {JOIN} GROUP BY ALL ORDER BY i DESC NULLS LAST, 1, 2",
    f"SELECT a.j AS x, count(*) AS n, 2 * n {JOIN} GROUP BY x HAVING n > 1 AND x < 4 ORDER BY ALL DESC",
    f"SELECT -a.j AS j, count(*) {JOIN} GROUP BY a.j ORDER BY j",
    f"SELECT a.j, count(*) / sum(count(*)) OVER () {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT a.j, rank() OVER (ORDER BY max(b.i)) {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT a.j, percentile_cont(0.3) WITHIN GROUP (ORDER BY b.d) {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT a.j, count(*) {JOIN} GROUP BY 1 HAVING count(*) > (SELECT min(j) FROM t) ORDER BY 1",
    f"SELECT a.j, max(a.t) - min(b.t), age(max(b.t), max(a.t)) {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT n, count(*) FROM (SELECT a.s, count(*) AS n {JOIN} GROUP BY 1) GROUP BY n ORDER BY n",
    f"WITH g AS (SELECT a.s, sum(b.d) AS total {JOIN} GROUP BY 1) SELECT max(g.total) FROM g",
    f"WITH j AS (SELECT a.d * b.i AS v {JOIN}) SELECT sum(v) FROM j",
    f"SELECT a.j, count(DISTINCT b.j) {JOIN} AND a.j <> b.j GROUP BY 1 ORDER BY 1",
    "SELECT a.s, sum(b.i) FROM r a JOIN s b ON list_contains([a.j, a.k], b.j) GROUP BY 1 ORDER BY 1",
    "SELECT k, count(*), max(r.i + s.i) FROM r FULL JOIN s USING (k) GROUP BY k ORDER BY k",
    f"SELECT max(a.j + 17{'0' * 37}), min(b.j::VARCHAR::BLOB), max(b.t::TIMESTAMP_NS) {JOIN}",
    f"SELECT (a.j % 2)::VARCHAR::ENUM('1', '0') AS z, min((b.k % 2)::VARCHAR::ENUM('1', '0')) "
    f"FILTER (WHERE a.j = 1) {JOIN} GROUP BY z ORDER BY z",
    f"SELECT md5(a.s)::UUID AS id, median(b.s), count(DISTINCT [b.j, b.k]) {JOIN} GROUP BY id ORDER BY id",
    f"SELECT DISTINCT count(*) > 4 AS many {JOIN} GROUP BY a.j ORDER BY 1",
]
IN_DUCKDB = [
    f"SELECT a.j, stddev(b.i), count(*) {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT sum(DISTINCT b.i) {JOIN}",
    f"SELECT a.j, b.j, count(*) {JOIN} GROUP BY ROLLUP (a.j, b.j) ORDER BY ALL",
    f"SELECT max(a.i * b.i), sum(a.w * b.j) {JOIN}",
    f"SELECT min(a.s COLLATE nocase) = '' {JOIN}",
    f"SELECT a.j + b.j, count(*) {JOIN} GROUP BY 1 ORDER BY 1",
    f"SELECT count(*) AS j {JOIN} GROUP BY a.j, b.j ORDER BY 1 LIMIT 50%",
    "SELECT j, sum(i) FROM r GROUP BY j ORDER BY j",
]


@pytest.fixture
def tables(conn):
    create_tables(conn, 5)
    return conn


def test_spellings_and_who_runs_them(tables):
    for sql in IN_THE_KERNELS + IN_DUCKDB:
        with whole_runs() as whole:
            fault, found = difference(tables, sql, 0, is_ordered=True)
        assert (fault, found and found.exact, bool(whole)) == (None, True, sql in IN_DUCKDB), sql


def test_parameters_and_a_transaction(tables):
    tables.execute("BEGIN; INSERT INTO r FROM r")
    sql = f"SELECT a.j, sum(b.i * $1) {JOIN} WHERE b.j < $2 GROUP BY 1 HAVING count(*) > $1 ORDER BY 1"
    assert difference(tables, sql, 1, True, params=[2, 4])[0] is None
    tables.execute("COMMIT")


def test_approximate_aggregates_are_made_exact(conn):
    conn.execute("CREATE TABLE t AS SELECT range % 2 AS k, range AS x FROM range(5000)")
    for source in ("t", "t JOIN range(2) r(k) USING (k)"):
        found = cqest.estimate_aggregates(f"SELECT approx_count_distinct(x) FROM {source}", conn)
        assert found.exact and found.value.to_pylist() == [{"approx_count_distinct(x)": 5000}]


@pytest.fixture
def clique(conn):
    conn.execute("CREATE TABLE edge AS SELECT a.range AS src, b.range AS dst FROM range(10) a, range(10) b")
    return conn


def test_a_count_past_bigint_widens_and_sums_keep_every_digit(clique):
    sql = f"SELECT e1.src, count(*), sum(e25.dst * 0.01 - e2.src), median(e25.dst) {path(25)} GROUP BY 1"
    found = cqest.estimate_aggregates(sql, clique)
    assert found.exact and found.value.schema.types[1:3] == [pa.decimal128(38, 0), pa.decimal128(38, 2)]
    assert rows_of(found.value) == [(src, 10**25, Decimal(-4455 * 10**22), 4.5) for src in range(10)]


def test_overflow_is_an_error(clique):
    with pytest.raises(cqest.QueryError, match="overflow: a sum has more than 38 digits"):
        cqest.estimate_aggregates(f"SELECT sum(e1.src * 10000000000000000) {path(25)}", clique)
    with pytest.raises(cqest.QueryError, match="Overflow in multiplication"):
        cqest.estimate_aggregates(
            f"SELECT sum((e1.src * 10000)::INT * (e2.dst * 10000)::INT) {path(2)}", clique
        )


def test_floats_that_cancel_keep_their_digits(conn):
    conn.execute("CREATE TABLE t AS SELECT 0 AS k, 1.7e12 + range / 8 AS x FROM range(40)")
    found = cqest.estimate_aggregates(
        "SELECT sum((a.x - b.x) * (a.x - b.x)) FROM t a JOIN t b USING (k)", conn
    )
    assert rows_of(found.value) == [(sum(Fraction(a - b, 8) ** 2 for a in range(40) for b in range(40)),)]


def test_keys_of_several_tables_are_carried_or_summed_one_by_one(conn):
    conn.execute("CREATE TABLE edge AS SELECT hash(i) % 90 AS src, hash(-i) % 90 AS dst FROM range(900) r(i)")
    for key in ("e3.dst", "e3.dst % 2"):
        sql = f"SELECT e1.src, {key}, count(*), max(e2.src), count(DISTINCT e2.dst) {path(3)} GROUP BY ALL"
        with whole_runs() as whole, patch.object(costs, "ENGINE_STATEMENT_WORK", 1e12):
            assert difference(conn, sql, 2, epsilon=0)[0] is None
        assert not whole


def test_duckdb_runs_a_many_to_one_join_unless_that_guess_was_wrong(conn):
    conn.execute("CREATE TABLE f AS SELECT range % 100 AS k, range AS x FROM range(60000)")
    conn.execute("CREATE TABLE d AS SELECT range AS k, range % 3 AS g FROM range(100)")
    with whole_runs() as whole:
        assert difference(conn, "SELECT g, sum(x) FROM f JOIN d USING (k) GROUP BY g", 1)[0] is None
    assert len(whole) == 1

    def misled(session, aggregation, options, *, trusting):
        if trusting:
            raise EngineIsQuicker(1)
        return grouping(session, aggregation, options, trusting=trusting)

    grouping, sql = (
        driver.Grouping,
        "SELECT max(a.x + b.x + c.x) FROM f a JOIN f b USING (k) JOIN f c USING (k)",
    )
    with patch.multiple(driver, Grouping=misled, _LEAST_PATIENCE=0.01):
        assert rows_of(cqest.estimate_aggregates(sql, conn).value) == [(3 * 59999,)]


def test_duckdbs_plan_spares_the_translation_of_large_joins_unless_it_was_wrong(conn):
    conn.execute("CREATE TABLE f AS SELECT range % 100 AS k, range AS x FROM range(600000)")
    conn.execute("CREATE TABLE d AS SELECT range AS k, range % 3 AS g FROM range(100)")
    with whole_runs() as whole, patch.object(glance, "_SECONDS_A_ROW", 2e-5):
        fault, found = difference(conn, "SELECT g, sum(x * 2) AS s, -s FROM f JOIN d USING (k) GROUP BY g", 1)
    assert (fault, found._aggregated, whole[0].reason) == (None, (1, 2), "joins that seem not to grow")
    with pytest.raises(cqest.UnsupportedError, match="volatile"):
        cqest.estimate_aggregates("SELECT sum(x * random()) FROM f", conn)
    with whole_runs() as whole, patch.multiple(glance, _GROWTH=1e30, _SECONDS_A_ROW=1e-8):
        found = cqest.estimate_aggregates("SELECT max(a.x - b.x) FROM f a JOIN f b USING (k)", conn)
    assert len(whole) == 1 and rows_of(found.value) == [(599900,)]


def test_a_seeds_result_does_not_depend_on_whether_duckdb_was_stopped(conn):
    coverage.create_tables(conn)
    sql, engine, stops = (
        "SELECT side, sum(heavy::INT) FROM pairs GROUP BY 1 ORDER BY 1",
        driver._in_engine,
        [],
    )

    def stopped(session, query, reason, patience):
        return stops.append(reason) if patience else engine(session, query, reason, patience)

    def result(sql=sql):
        return cqest.estimate_aggregates(sql, conn, epsilon=0.2, seed=0, timeout=None)

    with estimating():
        assert not result().exact
        with patch.multiple(glance, _LARGE_SCAN=0, _GROWTH=1e30, _SECONDS_A_ROW=1):
            quick = result()
            with patch.object(driver, "_in_engine", stopped):
                slow = result()
                # These would be too costly to make exact, so they are never given to DuckDB at a glance.
                assert not result(f"SELECT sum(e2.src) {path(3)} AND e3.dst = e1.src").exact
                assert not result(f"SELECT sum(src) FROM (SELECT DISTINCT e1.src, e2.dst {path(2)})").exact
    assert len(stops) == 1 and quick.exact and slow.exact and quick.value.equals(slow.value)


def test_errors_name_their_cause(clique):
    endless = "SELECT mode(x + y) FROM range(1000000) a(x), range(1000000) b(y)"
    with pytest.raises(cqest.LimitError, match=r"no result within 0\.3 s.*because of the aggregate mode"):
        cqest.estimate_aggregates(endless, clique, timeout=0.3)
    with pytest.raises(cqest.UnsupportedError, match="no aggregate and no GROUP BY"):
        cqest.estimate_aggregates(f"SELECT * {path(14)}", clique)
    with pytest.raises(cqest.UnsupportedError, match="Arrow would change"):
        cqest.estimate_aggregates(f"SELECT max(~e1.src::UHUGEINT) {path(2)}", clique)
    with pytest.raises(ValueError, match="epsilon"):
        cqest.estimate_aggregates("SELECT count(*) FROM edge", clique, epsilon=1)
