"""cqest sees what the connection sees, and leaves it as it was."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from cqest.backends.duckdb import client, open_session, private_api, public_api
from cqest.model.errors import CqestError, LimitError, QueryError, UnsupportedError
from cqest.runtime import internals
from cqest.runtime.control import Control
from tests.backends.duckdb.queries import atom, load, query

CONFIG = {"autoinstall_known_extensions": False}


@pytest.fixture(params=[private_api, public_api], ids=["private", "public"])
def api(request, monkeypatch):
    if request.param is private_api and not private_api.works():
        pytest.skip("the internals of this duckdb are not used")
    monkeypatch.setattr(client, "_api", lambda: request.param)
    return request.param


pytestmark = pytest.mark.usefixtures("api")


def rows(conn, source, **options):
    return load(conn, query(["BIGINT"], atom(source, {0: "x"}, **options))).coded.branches[0].atoms[0].rows


def count(conn, table="t"):
    return conn.execute(f"SELECT count(*) FROM {table}").fetchall()[0][0]


@pytest.fixture
def pending(conn):
    """A transaction with a row that must still be there to commit after the test."""
    conn.execute("CREATE TABLE t AS SELECT 1::BIGINT x; CREATE SEQUENCE s; BEGIN; INSERT INTO t VALUES (2)")
    yield conn
    assert count(conn.cursor()) == 1
    conn.execute("COMMIT")
    assert count(conn.cursor()) == 2


def test_uncommitted_rows_are_seen(pending):
    assert rows(pending, "t") == 2


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("SELEC 1", QueryError, "syntax error"),
        ("FROM missing", QueryError, "missing"),
        ("SELECT y FROM t", QueryError, '"y"'),
        ("FROM 'missing.parquet'", QueryError, "No files found"),
        ("FROM query('SELEC')", QueryError, "syntax error"),
        ("", QueryError, "0 statements"),
        ("-- nothing", QueryError, "0 statements"),
        ("DELETE FROM t; SELECT 1", QueryError, "2 statements"),
        ("DELETE FROM t", QueryError, "type DELETE"),
        ("ROLLBACK", QueryError, "type TRANSACTION"),
        ("BEGIN", QueryError, "type TRANSACTION"),
        ("SET threads = 1", QueryError, "type SET"),
        ("EXPLAIN ANALYZE DELETE FROM t", QueryError, "type EXPLAIN"),
        ("WITH d AS (DELETE FROM t RETURNING x) SELECT * FROM d", QueryError, "changes a table"),
        ("SELECT nextval('s')", QueryError, "or a sequence"),
        ("PIVOT t ON x", UnsupportedError, "IN"),
        ("SELECT ?", QueryError, r"takes \$1, but params gives no"),
        ("SELECT 1\0; DELETE FROM t", QueryError, "NUL"),
        ("SELECT '\ud800'", QueryError, "surrogates"),
        pytest.param("SELECT 1" + " " * 1_000_000, LimitError, "characters", id="long"),
        (b"SELECT 1", TypeError, "string or a DuckDB relation"),
    ],
)
def test_a_refusal_leaves_the_transaction_alive(pending, text, error, message):
    with pytest.raises(error, match=message), open_session(pending, Control()) as session:
        session.translate(text, None, rows=False)


def test_a_statement_that_does_not_bind_leaves_the_transaction_alive(pending):
    with open_session(pending, Control()) as session:
        for text in ("SELEC", "FROM missing"):
            for run in (session.snapshot.bind, session.snapshot.rows):
                with pytest.raises(QueryError):
                    run(text)


def test_a_failing_scan_says_what_became_of_the_transaction(conn):
    source = "(SELECT (CASE WHEN i < 300000 THEN '1' ELSE 'z' END)::BIGINT x FROM range(300001) r(i))"
    with pytest.raises(QueryError, match="scan of t: Conversion Error") as caught:
        rows(conn, source)
    assert "transaction" not in str(caught.value)
    conn.execute("BEGIN")
    with pytest.raises(QueryError, match="has aborted your open transaction"):
        rows(conn, source)
    with pytest.raises(CqestError, match="ROLLBACK"):
        rows(conn, "range(1)")


def test_parameters(conn):
    with open_session(conn, Control()) as session:
        assert session.snapshot.rows("SELECT $A, '$b'", {"a": 1, "b": 2}) == [(1, "$b")]
        assert session.snapshot.bind("SELECT 1 AS one", {"a": 1})[:2] == (["one"], ["INTEGER"])
        assert session.snapshot.bind("SELECT $a AS v", {"a": "text"})[:2] == (["v"], ["VARCHAR"])
        assert session.translate("SELECT ?, ?", (7, 8), rows=False).parameters == {"1": 7, "2": 8}
        with pytest.raises(QueryError, match=r"takes \$a, but params gives \$a, \$b"):
            session.translate("SELECT $a", {"a": 1, "b": 2}, rows=False)
        with pytest.raises(TypeError, match="params must be"):
            session.translate("SELECT ?", "a", rows=False)


def test_shadowing_and_local_settings_are_seen(conn):
    conn.execute("CREATE TABLE t AS FROM range(5) r(x); CREATE TEMP TABLE t AS FROM range(4) r(x)")
    assert rows(conn, "t") == 4
    conn.execute("SET integer_division = true; SET VARIABLE v = 1")
    assert rows(conn, "t", where="x / 2 = getvariable('v')") == 2
    conn.execute("ATTACH ':memory:' AS other; USE other; CREATE TABLE u AS FROM range(3) r(x)")
    assert (rows(conn, "u"), rows(conn, "memory.main.t")) == (3, 5)


def test_one_snapshot(conn):
    conn.execute("CREATE TABLE t AS SELECT 1::BIGINT x; CREATE TABLE u AS FROM t")
    with open_session(conn, Control()) as session:
        assert session.snapshot.rows("SELECT count(*) FROM t") == [(1,)]
        conn.cursor().execute("INSERT INTO t VALUES (2); INSERT INTO u VALUES (2)")
        assert session.snapshot.rows("SELECT count(*) FROM t, u") == [(1,)]
    assert count(conn, "t, u") == 4


def test_nothing_is_left_behind(conn):
    def state():
        return conn.sql("SELECT name, value FROM duckdb_settings()").fetchall(), conn.sql(
            "SHOW ALL"
        ).fetchall()

    conn.execute("CREATE TABLE t AS SELECT 0.5::DOUBLE x")
    before = state()
    load(conn, query(["DOUBLE"], atom("t", {0: "x"})))
    with pytest.raises(QueryError):
        rows(conn, "missing")
    assert state() == before
    conn.execute("BEGIN; INSERT INTO t VALUES (1); COMMIT")


def test_limits_come_from_the_settings(conn):
    conn.execute("SET memory_limit = '1.5GiB'; SET threads = 3")
    control = Control()
    with open_session(conn, control):
        assert (control.memory, control.threads) == (3 << 29, 3)


def test_a_read_only_database_that_is_released_afterwards(tmp_path):
    with duckdb.connect(tmp_path / "db", config=CONFIG) as conn:
        conn.execute("CREATE TABLE t AS SELECT unnest([0.5, 0.5, 1])::DOUBLE x")
    conn = duckdb.connect(tmp_path / "db", read_only=True, config=CONFIG)
    assert load(conn, query(["DOUBLE"], atom("t", {0: "x"}))).coded.sizes == (2,)
    alive = weakref.ref(conn)
    del conn
    assert alive() is None


@pytest.mark.parametrize("unread", ["SELECT count(*) FROM t", "SELECT nextval('s') FROM range(100000)"])
def test_an_unread_result(pending, unread):
    pending.execute(unread).fetchone()
    assert rows(pending, "t") == 2


def test_an_open_reader_is_not_cut_short(pending):
    with pending.sql("FROM range(1000000)").to_arrow_reader(1000) as reader:
        with pytest.raises(CqestError, match="open result"):
            rows(pending, "t")
        assert reader.read_all().num_rows == 1000000


def test_bad_connections(conn):
    conn.close()
    with pytest.raises(CqestError, match="closed"):
        rows(conn, "t")
    with pytest.raises(TypeError, match="conn must be a DuckDB connection"):
        rows("file.duckdb", "t")


def test_the_default_connection(conn):
    previous = duckdb.default_connection()
    duckdb.set_default_connection(conn)
    try:
        conn.execute("CREATE TEMP TABLE t AS FROM range(3) r(x)")
        assert rows(None, "t") == 3
    finally:
        duckdb.set_default_connection(previous)


def test_threads_with_a_cursor_each(conn):
    def work(limit):
        with conn.cursor() as cursor:
            return rows(cursor, "t", where=f"x < {limit}")

    conn.execute("CREATE TABLE t AS FROM range(100) r(x)")
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(40))) == list(range(40))


@pytest.mark.parametrize(
    "make",
    [
        pd.DataFrame,
        pl.DataFrame,
        pl.LazyFrame,
        pa.table,
        lambda data: pa.table(data).to_reader(),
    ],
)
def test_frames_in_the_callers_variables(conn, make):
    sql = make({"x": [1, 2, 2]})  # noqa: F841 (a name that cqest's own frames have too)
    with open_session(conn, Control()) as session:
        session.translate("FROM sql", None, rows=False)
        atoms = (
            session.load(query(["BIGINT"], atom("sql", {0: "x"}), atom("sql", {0: "x"})))
            .coded.branches[0]
            .atoms
        )
    assert [a.rows for a in atoms] == [3, 3]


def test_tables_win_over_variables_and_cqests_variables_are_hidden(conn):
    t = pd.DataFrame({"x": [1]})  # noqa: F841
    conn.execute("CREATE TABLE t AS FROM range(2) r(x)")
    with open_session(conn, Control()) as session:
        assert session.snapshot.rows("SELECT count(*) FROM t") == [(2,)]
        with pytest.raises(QueryError, match="does not exist"):
            session.snapshot.bind("FROM parameters")


def test_files_and_registered_frames(conn, tmp_path):
    for name in ("A.csv", "1.parquet", "2.parquet"):
        conn.execute(f"COPY (FROM range(3) r(x)) TO '{tmp_path / name}'")
    conn.register("Größe", pd.DataFrame({"x": [1]}))
    sources = [f"'{tmp_path}/A.csv'", f"'{tmp_path}/*.parquet'", '"Größe"']
    assert [rows(conn, source) for source in sources] == [3, 6, 1]


def test_a_relation_brings_its_connection_parameters_and_frames(conn):
    def relation():
        frame = pd.DataFrame({"x": [1, 2, 3]})  # noqa: F841
        return conn.sql("FROM frame WHERE x > ?", params=[1]).join(conn.table("t"), "x").project("x")

    conn.execute("CREATE TEMP TABLE t AS FROM range(3) r(x)")
    with open_session(None, Control()) as session:
        translated = session.translate(relation(), None, rows=True)
        gc.collect()
        sizes = [atom.rows for atom in session.load(translated).coded.branches[0].atoms]
        assert sizes == ([2, 3] if internals.ALLOWED else [1])  # Without them, DuckDB runs this join.
    with (
        pytest.raises(ValueError, match="another connection"),
        open_session(conn.cursor(), Control()) as session,
    ):
        session.translate(relation(), None, rows=False)
