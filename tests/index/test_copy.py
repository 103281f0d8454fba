"""What an index copies, and that it stays one state."""

import gc
import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import cqest
from cqest.backends.duckdb.session import Session
from cqest.backends.duckdb.snapshot import Snapshot

PATHS = "FROM edge a JOIN edge b ON a.dst = b.src"


def count(sql, source, **options):
    return cqest.estimate_cardinality(sql, source, epsilon=0, **options).value


def truth(sql, conn):
    return conn.execute(f"SELECT count(*) FROM ({sql})").fetchall()[0][0]


def test_every_function_takes_an_index(graph):
    paths, index = truth(PATHS, graph), cqest.Index(graph)
    assert count(PATHS, index) == count(graph.sql(PATHS), index) == paths
    assert cqest.estimate_subplans(PATHS, index)[frozenset("ab")].value == paths
    assert cqest.sample_answers(PATHS, index, 10**4, replace=False).num_rows == paths
    assert cqest.explain(PATHS, index).width == 1
    prepared = cqest.prepare(f"SELECT a.src + b.dst {PATHS} WHERE a.src * b.dst > 3", index)
    index.close()
    assert prepared.sample(5).num_rows == 5 and index.nbytes == 0
    for use in (index.refresh, lambda: count(PATHS, index)):
        with pytest.raises(cqest.CqestError, match="closed"):
            use()


def test_later_changes_show_only_after_a_refresh(graph):
    before, index = truth(PATHS, graph), cqest.Index(graph)
    graph.execute("UPDATE edge SET dst = 1; CHECKPOINT")
    after = truth(PATHS, graph)
    assert count(PATHS, index) == before != after
    index.refresh()
    graph.execute("DROP TABLE edge")
    assert count(PATHS, index) == after


def test_it_sees_what_the_connection_sees(conn, folder):
    frame = pd.DataFrame({"x": [1, 2, 2]})
    conn.register("registered", frame)
    conn.execute("""
        COPY (FROM range(4) r(x)) TO 'x.parquet'; CREATE VIEW file AS FROM 'x.parquet';
        CREATE VIEW pairs(a, b) AS FROM file f, file g;
        CREATE TABLE t AS FROM range(5) r(x); CREATE TEMP TABLE t AS FROM range(6) r(x);
        ATTACH ':memory:' AS "o""ther"; CREATE SCHEMA "o""ther".s;
        CREATE TABLE "o""ther".s.u AS FROM range(7) r(x);
        CREATE TYPE mood AS ENUM ('sad', 'ok'); CREATE TABLE moods AS SELECT 'ok'::mood AS m;
        CREATE MACRO half(x) AS x / 2; CREATE TEMP MACRO upto(n) AS TABLE FROM t WHERE x < n;
        CREATE TABLE words(w VARCHAR COLLATE nocase, moment TIMESTAMPTZ);
        INSERT INTO words VALUES ('a', '2020-01-01 03:00+00'), ('A', '2020-01-01 12:00+00');
        SET VARIABLE most = 3; SET TimeZone = 'America/New_York'; SET integer_division = true;
        SET search_path = 'memory.main,"o""ther".s';
        BEGIN; INSERT INTO memory.main.t VALUES (9)""")
    queries = [
        *(
            "FROM " + name
            for name in ("registered", "file", "pairs", "t", "temp.t", "memory.t", "u", "upto(2)")
        ),
        "FROM moods WHERE m > 'sad'::mood",
        "FROM t WHERE half(x) = 1",
        "FROM t WHERE x < getvariable('most')",
        "SELECT DISTINCT w FROM words",
        "FROM words WHERE w = 'a' AND moment >= '2020-01-01'",
    ]
    expected, index = [truth(sql, conn) for sql in queries], cqest.Index(conn)
    assert conn.execute("SELECT count(*) FROM memory.t; ").fetchall() == [(6,)]
    conn.execute("ROLLBACK; COPY (FROM range(9) r(x)) TO 'x.parquet'")
    assert [count(sql, index) for sql in queries] == expected
    assert cqest.explain("FROM pairs", index).branches[0].root.children  # It is still a join.
    assert count("FROM frame", cqest.Index(conn, ["frame"])) == 3


def test_a_view_that_no_longer_binds_is_left_out(graph):
    graph.execute("CREATE TABLE gone(x INT); CREATE VIEW stale AS FROM gone; DROP TABLE gone")
    with pytest.raises(cqest.QueryError, match="stale"):
        count("FROM stale", cqest.Index(graph))


def test_every_type_comes_back_as_it_was(conn):
    conn.execute("CREATE TABLE t AS FROM test_all_types()")
    index, left_out = cqest.Index(conn), []
    for name in conn.table("t").columns:
        sql = f'SELECT "{name}"::VARCHAR AS text, typeof("{name}") FROM t'
        try:
            rows = cqest.sample_answers(sql, index, 5, replace=False).to_pylist()
        except cqest.QueryError as error:
            assert f"t.{name} is not in the index" in str(error)
            left_out.append(name)
            continue
        assert sorted(map(str, rows)) == sorted(map(str, conn.sql(sql).to_arrow_table().to_pylist())), name
    assert set(left_out) <= {"union", "variant", "geometry", "timestamp_tz_ns"}


@pytest.mark.parametrize(
    ("sql", "named"),
    [
        ("FROM other", "other"),
        ("FROM 'x.parquet'", "x.parquet"),
        ("FROM frame", "frame"),
        ("FROM t WHERE y > 1", r"t\.y"),
        ("SELECT DISTINCT * FROM memory.t", r"t\.y"),
        ("FROM memory.t a NATURAL JOIN memory.t b", r"t\.y"),
        ("FROM edge WHERE EXISTS (FROM memory.t WHERE x = dst)", r"t\.dst"),
        ("FROM edge", "edge"),
    ],
)
def test_what_is_outside_is_named(graph, folder, sql, named):
    frame = pd.DataFrame({"x": [1]})  # noqa: F841
    graph.execute("""
        CREATE TABLE t AS SELECT i % 2 AS x, i AS y, i AS dst FROM range(9) r(i); CREATE TABLE other(x INT);
        COPY t TO 'x.parquet'""")
    if sql == "FROM edge":
        graph.execute("CREATE TEMP TABLE edge(x INT)")
    index = cqest.Index(graph, {"T": ["X"], "memory.edge": None})
    assert count("FROM t a JOIN t b USING (x)", index) == 41
    with pytest.raises(cqest.QueryError, match=f"(?s){named}.*in the index"):
        count(sql, index)


def test_row_ids_are_the_tables_own_or_refused(graph):
    sql = "FROM edge WHERE rowid < 9"
    assert count(sql, cqest.Index(graph)) == 9
    graph.execute("DELETE FROM edge WHERE rowid = 2")
    with pytest.raises(cqest.QueryError, match="rowid"):
        count(sql, cqest.Index(graph))


@pytest.mark.parametrize("kind", ["TABLE", "TEMP TABLE"])
def test_a_missing_row_id_does_not_fall_to_an_outer_table(graph, kind):
    sql = "FROM edge WHERE EXISTS (FROM u WHERE rowid = 5)"
    graph.execute(f"""
        CREATE {kind} u AS FROM edge; DELETE FROM u WHERE rowid = 2;
        CREATE TEMP VIEW v AS {sql}; CREATE TEMP MACRO m() AS TABLE {sql}""")
    index = cqest.Index(graph)
    with pytest.raises(cqest.QueryError, match="rowid of u"):
        count(sql, index)
    with pytest.raises(cqest.QueryError, match=r"\bm\b"):
        count("FROM m()", index)
    assert count("FROM v", index) == truth("FROM v", graph) == 30
    sql = "FROM edge JOIN u USING (src, dst) WHERE edge.rowid < 5"
    assert count(sql, index) == truth(sql, graph)


def test_the_users_names_and_restrictions_do_not_disturb_it(graph):
    graph.execute("""
        CREATE MACRO error(why) AS 1; CREATE MACRO plus(a, b := 1) AS a + b; ATTACH ':memory:' AS cqest_index;
        SET enable_external_access = false; BEGIN; INSERT INTO edge VALUES (9, 9)""")
    index = cqest.Index(graph, {"edge": ["src"]})
    assert count("FROM edge WHERE plus(src, 1) > 9", index) == truth("FROM edge WHERE src = 9", graph) == 1
    with pytest.raises(cqest.QueryError, match=r"edge\.dst is not in the index"):
        count("FROM edge WHERE dst = 1", index)
    with pytest.raises(cqest.QueryError, match="default arguments"):
        count("FROM edge WHERE plus(src) > 9", index)


def test_a_variable_that_cannot_be_copied_is_named(graph):
    graph.execute("SET VARIABLE odd = union_value(a := 1)")
    with pytest.raises(cqest.CqestError, match="variable odd"):
        cqest.Index(graph)


@pytest.mark.parametrize(
    ("tables", "error", "words"),
    [
        ("edge", TypeError, "list of names"),
        ([1], TypeError, "list of names"),
        ([], ValueError, "at least one"),
        ({"edge": "src"}, TypeError, "columns of 'edge'"),
        (["nowhere"], cqest.QueryError, "nowhere"),
        ({"edge": ["weight"]}, cqest.QueryError, "no column 'weight'"),
    ],
)
def test_bad_tables(graph, tables, error, words):
    with pytest.raises(error, match=words):
        cqest.Index(graph, tables)


def test_a_read_only_file_is_read_in_place_until_it_changes(database, connect):
    with connect(database, read_only=True) as conn:
        paths, index = truth(PATHS, conn), cqest.Index(conn)
    assert count(PATHS, index) == paths
    with connect("new.duckdb") as conn:
        conn.execute("CREATE TABLE edge AS SELECT 1 AS src, 1 AS dst")
    os.replace("new.duckdb", database)
    with pytest.raises(cqest.CqestError, match=f"{database} has changed"):
        count(PATHS, index)


def test_a_replaced_file_is_not_what_the_connection_sees(database, connect):
    shutil.copy(database, "new.duckdb")
    with connect("new.duckdb") as conn:
        conn.execute("UPDATE edge SET src = 0")
    with connect(database, read_only=True) as conn:
        index = cqest.Index(conn)
        os.replace("new.duckdb", database)
        index.refresh()
        assert count("FROM edge WHERE src = 0", index) == truth("FROM edge WHERE src = 0", conn) == 5


def test_closing_frees_the_file_at_once(database, connect):
    gc.disable()
    try:
        with connect(database, read_only=True) as conn, cqest.Index(conn) as index:
            for sql in (
                PATHS,
                f"{PATHS} WHERE a.src % 2 = 1 AND a.src * b.dst > 3",
                f"FROM ({PATHS} LIMIT 3)",
            ):
                assert count(sql, index) and cqest.sample_answers(sql, index, 2)
        assert not any(database in os.path.realpath(link) for link in Path("/proc/self/fd").glob("*"))
    finally:
        gc.enable()


def test_a_view_keeps_the_columns_that_its_table_leaves_out(graph):
    graph.execute("CREATE VIEW v AS SELECT dst FROM edge WHERE dst > 3")
    assert count("FROM v", cqest.Index(graph, {"v": None, "edge": ["src"]})) == truth("FROM v", graph)


def test_held_columns_serve_copies_that_are_views(graph, monkeypatch):
    graph.execute("CREATE TEMP TABLE t AS FROM edge")
    index, sql = (
        cqest.Index(graph, {"edge": ["src"], "t": None}),
        "FROM edge JOIN t USING (src) WHERE t.dst > 1",
    )
    monkeypatch.setattr(Session, "load", None)
    assert count(sql, index) == truth(sql, graph)


def test_it_holds_no_transaction(database, connect):
    with connect(database) as conn, cqest.Index(conn) as index:
        conn.execute("DELETE FROM edge; CHECKPOINT; BEGIN; COMMIT")
        assert count("FROM edge", index) == 30


@pytest.mark.parametrize("failure", [KeyboardInterrupt, cqest.LimitError])
def test_a_failed_refresh_or_build_leaves_it_usable(graph, monkeypatch, failure):
    def fail(*arguments):
        raise failure

    paths, index = truth(PATHS, graph), cqest.Index(graph)
    graph.execute("DELETE FROM edge")
    with monkeypatch.context() as patch:
        patch.setattr(Snapshot, "scan", fail)
        with pytest.raises(failure):
            index.refresh()
        if failure is KeyboardInterrupt:
            with pytest.raises(failure):
                count(PATHS, index)
    assert count(PATHS, index) == paths


def test_threads_never_see_a_mix_of_two_states(conn):
    conn.execute("CREATE TABLE a AS SELECT 0 AS k, i FROM range(50) r(i); CREATE TABLE b AS FROM a")
    index, done = cqest.Index(conn), threading.Event()

    def ask(limit):
        found = set()
        while not (found and done.is_set()):
            found.add(count(f"FROM a JOIN b USING (k) WHERE a.i < {limit} AND b.i % 2 = 0", index))
            found.add(count(f"FROM a JOIN (FROM b LIMIT 25) USING (k) WHERE a.i < {limit}", index))
        return found

    with ThreadPoolExecutor(3) as pool:
        asked = [pool.submit(ask, limit) for limit in (1, 2, 3)]
        try:
            for _ in range(2):
                conn.execute("UPDATE a SET k = k + 1; UPDATE b SET k = k + 1")
                index.refresh()
        finally:
            done.set()
    assert [one.result() for one in asked] == [{25}, {50}, {75}]


def test_it_keeps_to_the_memory_limit(conn):
    columns = ", ".join(f"(hash(i, {n}) % 50000)::INT AS c{n}" for n in range(24))
    conn.execute(f"CREATE VIEW t AS SELECT {columns} FROM range(200000) r(i); SET threads = 1")
    conn.execute("CREATE VIEW wide AS SELECT md5(i::VARCHAR) AS text FROM range(9000000) r(i)")
    conn.execute("SET memory_limit = '56MiB'")
    with pytest.raises(cqest.LimitError, match="at wide"):
        cqest.Index(conn, {"wide": ["text"]})
    index = cqest.Index(conn, {"t": [f"c{n}" for n in range(24)]})
    for n in range(0, 24, 2):
        sql = f"FROM t a JOIN t b ON a.c{n} = b.c{n + 1} WHERE a.c{n} < 9 AND b.c{n + 1} > 2"
        assert count(sql, index) > 0
        assert 0 < index._state.kept_bytes <= index._state.room and index.nbytes <= 56 << 20
    assert len(index._state.items()) < 36


def test_rows_need_only_fit_once_compressed(conn):
    columns = ", ".join(f"i + {n} AS c{n}" for n in range(4))
    conn.execute(f"CREATE VIEW t AS SELECT {columns} FROM range(2500000) r(i)")  # 76 MiB as they come.
    conn.execute("SET threads = 1; SET memory_limit = '64MiB'")
    index = cqest.Index(conn, {"t": [f"c{n}" for n in range(4)]})
    assert count("FROM t WHERE c3 < 10", index) == 7


def test_aggregates_take_an_index(graph):
    sql = f"SELECT a.src, count(*), sum(b.dst), count(DISTINCT b.dst) {PATHS} WHERE b.dst > ?"
    sql += " GROUP BY 1 ORDER BY 1"
    expected, index = [graph.execute(sql, [n]).fetchall() for n in (1, 4)], cqest.Index(graph)
    graph.execute("DROP TABLE edge")
    for least, rows in zip((1, 4), expected, strict=True):
        found = cqest.estimate_aggregates(sql, index, params=[least], epsilon=0).value
        assert list(zip(*(column.to_pylist() for column in found.columns), strict=True)) == rows
