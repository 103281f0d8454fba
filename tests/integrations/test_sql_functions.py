import gc
import weakref

import duckdb
import pyarrow as pa
import pytest

import cqest
from tests.graph_queries import PAIRS, PATHS, one, rows_in

NESTED = "CREATE SCHEMA dev; CREATE SCHEMA memory.dev.sales; CREATE TABLE dev.sales.t AS SELECT 1 x"


@pytest.fixture
def db(graph):
    cqest.register(graph)
    return graph


def estimate(conn, sql):
    return one(conn, "SELECT cq_estimate(?)", sql)


def test_estimate_over_a_column_of_queries(db):
    db.execute(
        "CREATE TABLE workload AS FROM (VALUES (1, ?), (2, NULL), (3, ?)) v(id, query)", [PAIRS, PATHS]
    )
    found = db.sql("SELECT cq_estimate(query, epsilon := 0) AS n FROM workload ORDER BY id")
    assert found.types == ["HUGEINT"]
    assert found.fetchall() == [(rows_in(db, PAIRS),), (None,), (one(db, PATHS),)]


def test_options_reach_the_count(db):
    sql = "FROM cq_bounds(?, epsilon := 0.3, delta := 0.2, seed := 5, method := 'walk')"
    [row] = db.execute(sql, [PAIRS]).fetchall()
    names = [column[0] for column in db.description]
    expected = cqest.estimate_cardinality(PAIRS, db, epsilon=0.3, delta=0.2, seed=5, method="walk")
    assert names == ["value", "low", "high", "exact", "converged", "method"]
    assert row == tuple(getattr(expected, name) for name in names)
    with pytest.raises(duckdb.Error, match="epsilon must be"):
        one(db, "SELECT cq_estimate('FROM edge', epsilon := 2)")


def test_explain(db):
    assert one(db, "SELECT cq_explain(?)", PAIRS) == str(cqest.explain(PAIRS, db))


def test_count_past_hugeint(db):
    def product(tables):
        return "FROM " + ", ".join(f"range(10000) t{number}" for number in range(tables))

    assert estimate(db, product(9)) == 10**36
    with pytest.raises(duckdb.Error, match=r"1\.0000e\+40, does not fit a HUGEINT"):
        estimate(db, product(10))


def test_sample_keeps_names_types_and_values(db):
    db.execute("""
        CREATE TABLE things AS SELECT uuid() AS id, 'b'::ENUM('a', 'b') AS "it's ""odd"" ", 1.50 AS price,
            170141183460469231731687303715884105727 AS big, ['x, y', NULL, 'NULL', ''''] AS words,
            {'at': TIMESTAMPTZ '2020-01-01 10:00+02'} AS nested, '\\x00\\xFF'::BLOB AS raw, NULL::DATE AS day,
            TIME '10:00:00' AS clock, 0.1::DOUBLE / 3 AS d, i FROM range(3) r(i);
        CREATE TABLE drawn AS FROM cq_sample('FROM things', 10, replace := false)""")
    assert db.sql("DESCRIBE drawn").fetchall() == db.sql("DESCRIBE things").fetchall()
    assert rows_in(db, "FROM drawn") == rows_in(db, "FROM drawn INTERSECT FROM things") == 3


def test_sample_is_seeded_and_can_be_joined(db):
    drawn = db.execute("FROM cq_sample(?, 20, seed := 3)", [PAIRS]).fetchall()
    assert drawn == [tuple(row.values()) for row in cqest.sample_answers(PAIRS, db, 20, seed=3).to_pylist()]
    assert one(db, f"SELECT count(*) FROM cq_sample(?, 50) JOIN ({PAIRS}) USING (src, dst)", PAIRS) == 50


def test_sample_of_nothing_and_of_a_count(db):
    assert db.sql("FROM cq_sample('FROM edge WHERE src < 0')").fetchall() == []
    assert db.sql("FROM cq_sample('SELECT count(DISTINCT src) FROM edge WHERE src = 2', 1)").fetchall() == [
        (2,)
    ]


@pytest.mark.parametrize("call", ["SELECT cq_estimate(?)", "FROM cq_sample(?)", "SELECT cq_explain(?)"])
def test_a_write_is_refused(db, call):
    with pytest.raises(duckdb.Error, match="QueryError"):
        db.execute(call, ["WITH gone AS (DELETE FROM edge RETURNING src) FROM gone"]).fetchall()
    assert rows_in(db, "FROM edge") == 30


@pytest.mark.parametrize(
    ("setup", "sql"),
    [
        ("CREATE SCHEMA s; CREATE TABLE s.edge AS SELECT 1 AS src; USE s", "FROM edge"),
        ("ATTACH ':memory:' AS other; CREATE TABLE other.edge AS SELECT 1 AS src; USE other", "FROM edge"),
        ("UPDATE edge SET dst = 0 WHERE src = 1; CREATE MACRO f(x) AS x", "FROM edge WHERE f(dst) = 0"),
        ("SET integer_division = true", "FROM edge WHERE src / 2 = 1"),
        ("SET TimeZone = 'Asia/Tokyo'", "FROM edge WHERE hour(to_timestamp(src * 3600)) > 10"),
        ("SET VARIABLE wanted = [1, 2]", "FROM edge WHERE list_contains(getvariable('wanted'), src)"),
        ("CREATE TEMP VIEW edge AS SELECT 1 AS src, 2 AS dst", "FROM edge"),
        ("CREATE TEMP TABLE e AS SELECT 1", "FROM edge e WHERE e.src = 1"),
        ("CREATE TABLE log (n INT); BEGIN; INSERT INTO log VALUES (1)", "FROM edge"),
        ("CREATE TABLE log (n INT); BEGIN; DROP TABLE log", "FROM edge"),
        ("CREATE TABLE log AS SELECT 1 n; BEGIN; ALTER TABLE log RENAME TO other", "FROM edge"),
        (NESTED, "FROM edge"),
        (NESTED, "FROM dev.sales.t"),
    ],
)
def test_the_callers_state_is_carried_over(db, setup, sql):
    db.execute(setup).fetchall()
    assert estimate(db, sql) == rows_in(db, sql) > 0


@pytest.mark.parametrize(
    ("setup", "sql", "name"),
    [
        ("CREATE TEMP TABLE edge AS SELECT 1", "FROM edge", "edge"),
        (
            "CREATE VIEW v AS FROM edge; CREATE TEMP TABLE t AS SELECT 1; CREATE TEMP VIEW w AS FROM t",
            "FROM w",
            "w",
        ),
        ("CREATE MACRO f(x) AS x; CREATE TEMP MACRO f(x) AS -x", "FROM edge WHERE f(src) > 0", "f"),
        ("BEGIN; INSERT INTO edge VALUES (1, 1)", "FROM edge", "edge"),
        ("BEGIN; DELETE FROM edge WHERE src = 1", "FROM edge", "edge"),
        ("BEGIN; UPDATE edge SET dst = NULL WHERE src = 1", "FROM edge", "edge"),
        ("BEGIN; ALTER TABLE edge ALTER src TYPE TINYINT USING src % 2", "FROM edge", "edge"),
        ("CREATE TABLE t (rowid INT); BEGIN; INSERT INTO t VALUES (1)", "FROM t", "t"),
        ("CREATE MACRO f(x) AS x; BEGIN; CREATE OR REPLACE MACRO f(x) AS -x", "SELECT f(1)", "f"),
        ("CREATE VIEW v AS FROM edge; BEGIN; INSERT INTO edge VALUES (1, 1)", "FROM v", "edge"),
        ("BEGIN; CREATE OR REPLACE TABLE edge AS SELECT 1", "FROM memory.main.edge", "edge"),
        (f"{NESTED}; BEGIN; UPDATE dev.sales.t SET x = 2", "FROM dev.sales.t", "t"),
        ("BEGIN; DROP TABLE edge", "FROM edge", "edge"),
        ("SET VARIABLE v = ['a, b']", "FROM edge WHERE len(getvariable('v')) = 1", "v"),
    ],
)
def test_what_a_cursor_cannot_see_is_refused_by_name(db, setup, sql, name):
    db.execute(setup).fetchall()
    with pytest.raises(duckdb.Error, match=rf'"{name}".*cqest\.estimate_cardinality'):
        estimate(db, sql)


@pytest.mark.parametrize("name", ["edge", "frame"])
@pytest.mark.parametrize("call", ["FROM cq_bounds(?)", "FROM cq_sample(?)"])
def test_a_registered_frame_is_refused(db, name, call):
    db.register(name, pa.table({"src": [1], "dst": [2]}))
    with pytest.raises(duckdb.Error, match=rf"(?s){name}.*registered.*cqest\.sample_answers"):
        db.execute(call, [f"FROM {name}"]).fetchall()


def test_a_prepared_statement_follows_committed_changes(db):
    db.execute("UPDATE edge SET dst = 0; PREPARE size AS SELECT cq_estimate('FROM edge')").fetchall()
    db.execute("DELETE FROM edge WHERE src = 1").fetchall()
    assert one(db, "EXECUTE size") == 25


def test_registering_again_and_on_a_cursor(db):
    cqest.register(db)
    cursor = db.cursor()
    cursor.begin()
    cqest.register(cursor)
    cursor.rollback()
    cqest.register(cursor)
    assert estimate(cursor, "FROM edge") == 30
    cursor.close()
    del cursor
    assert estimate(db, "FROM edge") == 30


@pytest.mark.parametrize("read_only", [True, False])
def test_the_file_is_untouched_and_released(database, folder, connect, read_only):
    before = (folder / database).read_bytes()
    conn = connect(database, read_only=read_only)
    cqest.register(conn)
    assert estimate(conn, "FROM edge") == 30
    alive = weakref.ref(conn)
    del conn
    gc.collect()
    assert alive() is None
    assert (folder / database).read_bytes() == before
    connect(database, read_only=not read_only).close()
