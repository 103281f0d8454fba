"""The paths that large inputs take, on small ones."""

import numpy as np
import pyarrow as pa
import pytest

import cqest
from cqest.backends.duckdb.scans import Scan
from cqest.encoding import dictionaries, hashing, sorting
from cqest.runtime.control import Control, OutOfTime
from tests.backends.duckdb.queries import atom, load, query
from tests.backends.duckdb.test_codes import COLUMNS, assert_codes_follow_duckdb, fill
from tests.backends.duckdb.test_connection import pending  # noqa: F401

HASHED = ["sparse", "sparse int32", "unsigned", "unsigned mixed", "date", "text", "blob", "uuid", "decimal",
          "wide decimal", "double", "float", "hugeint", "interval", "json"]  # fmt: skip
KEYS = {
    "BIGINT": "(hash(k) >> 1)::BIGINT - 4611686018427387904",
    "DOUBLE": "(k - 500) / 7",
    "DECIMAL(18,3)": "((k - 500) * 1000000.001)::DECIMAL(18, 3)",
    "DECIMAL(38,0)": "((k - 500) * 18446744073709551616)::DECIMAL(38, 0)",
    "VARCHAR": "repeat(chr(0), k % 20) || (k // 60) || repeat(chr(0), k % 3)",
    "UUID": "md5(k::VARCHAR)::UUID",
}


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(dictionaries, "_MANY_ROWS", 1)
    monkeypatch.setattr(hashing, "_BLOCK", 3)


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(dictionaries, "_MANY_ROWS", 500)
    monkeypatch.setattr(hashing, "_BLOCK", 100)
    monkeypatch.setattr("cqest.backends.duckdb.client.BATCH_ROWS", 100)


def assert_counts(conn, sql, **options):
    estimate = cqest.estimate_cardinality(sql, conn, **options)
    truth = conn.execute(f"SELECT count(*) FROM ({sql})", options.get("params")).fetchall()[0][0]
    assert (estimate.value, estimate.exact) == (truth, True), sql


def create_keys(conn, type_, order="i"):
    key = f"CASE WHEN i % 11 > 0 AND i NOT BETWEEN 300 AND 700 THEN {KEYS[type_]} END"
    conn.execute(
        f"CREATE OR REPLACE TABLE t AS SELECT i, {key} AS x "
        f"FROM (SELECT i, (hash(i) % 1000)::BIGINT k FROM range(6000) r(i)) ORDER BY {order}"
    )


@pytest.fixture(params=[False, True], ids=["hashed", "sorted"])
def ranking(request, monkeypatch):
    monkeypatch.setattr(sorting, "is_worth_sorting", lambda *_: request.param)


@pytest.mark.parametrize("name", HASHED)
def test_codes_have_duckdbs_equality_and_order(conn, ranking, name):
    fill(conn, *COLUMNS[name])
    assert_codes_follow_duckdb(conn, COLUMNS[name][0])


@pytest.mark.parametrize("name", COLUMNS)
def test_sums_and_direct_counts(conn, name):
    fill(conn, *COLUMNS[name])
    assert_counts(conn, "FROM a JOIN b ON a.x = b.x")
    assert_counts(conn, "SELECT DISTINCT x FROM a")


@pytest.mark.parametrize(
    "setting",
    ["arrow_large_buffer_size = true", "arrow_output_version = '1.5'", "default_collation = 'nocase'"],
)
def test_settings(conn, setting):
    conn.execute(f"SET {setting}")
    for name in ("text", "uuid", "decimal", "wide decimal", "enum"):
        fill(conn, *COLUMNS[name])
        assert_codes_follow_duckdb(conn, COLUMNS[name][0])
        assert_counts(conn, "FROM a JOIN b ON a.x = b.x")
        assert_counts(conn, "SELECT DISTINCT x FROM a")
        conn.execute("DROP TABLE a; DROP TABLE b")


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("type_", KEYS)
def test_many_blocks(conn, small_batches, monkeypatch, type_, threads):
    monkeypatch.setattr(sorting, "is_worth_sorting", lambda *_: False)
    conn.execute(f"SET threads = {threads}")
    create_keys(conn, type_)
    coded = load(conn, query([type_], atom("t", {0: "x"}, nullable=True))).coded
    ranks = conn.sql("SELECT dense_rank() OVER (ORDER BY x NULLS LAST) - 1 FROM t ORDER BY i").fetchall()
    assert coded.branches[0].atoms[0].columns[0].tolist() == [rank for (rank,) in ranks]
    assert_counts(conn, "FROM t a JOIN t b ON a.x = b.x WHERE b.i % 3 = 0")
    assert_counts(conn, "FROM t a JOIN t b ON a.x IS NOT DISTINCT FROM b.x AND a.i % 5 = b.i % 5")
    assert_counts(conn, "FROM t a JOIN t b ON a.x < b.x WHERE a.i < 200 AND b.i < 1000", method="exact")


@pytest.mark.parametrize("type_", KEYS)
def test_sorting_gives_the_ranks_too(conn, small_batches, type_):
    create_keys(conn, type_)
    coded = load(conn, query([type_], atom("t", {0: "x"}, nullable=True))).coded
    ranks = conn.sql("SELECT dense_rank() OVER (ORDER BY x NULLS LAST) - 1 FROM t ORDER BY i").fetchall()
    assert coded.branches[0].atoms[0].columns[0].tolist() == [rank for (rank,) in ranks]


@pytest.mark.parametrize("type_", ["BIGINT", "VARCHAR"])
def test_a_seed_gives_the_same_whatever_the_order_of_the_rows(conn, small_batches, type_):
    results = []
    for threads, order in ((1, "i"), (2, "hash(i)")):
        conn.execute(f"SET threads = {threads}")
        create_keys(conn, type_, order)
        sql = "FROM t a JOIN t b ON a.x = b.x JOIN t c ON b.i = c.i"
        estimate = cqest.estimate_cardinality(sql, conn, seed=1, method="walk")
        results.append((estimate.value, cqest.sample_answers(sql, conn, 50, seed=1).to_pylist()))
    assert results[0] == results[1]


@pytest.mark.parametrize(
    "values", [["a", "b"], ["a", "a\0"], ["a" * 9, "b" + "a" * 8], ["a" * 16, "a" * 15 + "b"]]
)
def test_values_that_share_a_fingerprint_stay_apart(conn, monkeypatch, values):
    monkeypatch.setattr(hashing, "fingerprint", lambda offsets, data, words: words.fill(0))
    conn.register("t", pa.table({"x": values}))
    assert_counts(conn, "FROM t a JOIN t b ON a.x = b.x")


def test_sliced_empty_and_null_chunks():
    whole = pa.array(["skipped", "b", None, "", "b", "a long value"])
    column = pa.chunked_array([whole[:0], whole[2:3], whole[1:5], whole[3:]])
    distinct, (places,) = hashing.hash_bytes([column], Control(), "coding")
    assert distinct.to_pylist() == ["b", "", "a long value"]
    assert np.array_equal(places, [-1, 0, -1, 1, 0, 1, 0, 2])


def test_hashing_keeps_to_the_limits():
    columns = [pa.chunked_array([pa.array(np.arange(5000)).cast(pa.string())])]
    with pytest.raises(OutOfTime):
        hashing.hash_bytes(columns, Control(cancelled=True), "coding")
    with pytest.raises(cqest.LimitError, match="coding needs"):
        hashing.hash_bytes(columns, Control(memory=10_000), "coding")


@pytest.mark.parametrize(
    "sql",
    [
        "FROM t",
        "FROM t WHERE n > 3 LIMIT 100 OFFSET 2",
        "SELECT DISTINCT s FROM t",
        "SELECT DISTINCT s COLLATE nocase, n % 2 FROM t WHERE n > 0 -- a comment",
        "SELECT DISTINCT s, s, upper(s) FROM t LIMIT 2 OFFSET 3",
        "SELECT s FROM t GROUP BY s",
    ],
)
def test_one_table_is_counted_by_duckdb(conn, monkeypatch, sql):
    conn.execute("CREATE TABLE t AS SELECT i AS n, ['a', 'A', 'b', NULL][i % 4 + 1] s FROM range(9) r(i)")
    monkeypatch.delattr(Scan, "read")
    assert_counts(conn, sql + "\n")


def test_a_direct_count_with_parameters(conn):
    assert_counts(conn, "SELECT DISTINCT (range % ?)::VARCHAR FROM range(99) WHERE range > ?", params=[7, 94])


@pytest.mark.parametrize("in_transaction", [False, True])
def test_repeats_that_do_not_fit_are_dropped(request, conn, monkeypatch, in_transaction):
    if in_transaction:
        request.getfixturevalue("pending")
    monkeypatch.setattr("cqest.backends.duckdb.scans.MAX_ROWS", 1000)
    conn.execute("CREATE TABLE big AS SELECT i % 7 AS n, nullif(i % 5, 0)::VARCHAR s FROM range(300000) r(i)")
    conn.execute("CREATE TABLE few AS FROM big LIMIT 20")
    assert_counts(conn, "SELECT DISTINCT big.n, few.n FROM big JOIN few USING (s)", method="exact")
    assert_counts(conn, "FROM few ANTI JOIN big USING (n, s)", method="exact")
    with pytest.raises(cqest.LimitError, match="more than 1,000 rows"):
        cqest.prepare("FROM big JOIN few USING (s)", conn)


@pytest.mark.parametrize(("limit", "count"), [("LIMIT 5", 5), ("LIMIT 5 OFFSET 7", 5), ("LIMIT 0", 0)])
def test_a_limit_stops_the_count_of_a_huge_table(conn, limit, count):
    sql = f"FROM range(10000000000000) WHERE range % 2 = 0 {limit}"
    assert cqest.estimate_cardinality(sql, conn, timeout=5).value == count


@pytest.mark.parametrize("limit", ["LIMIT 4", "LIMIT 4 OFFSET 8", "LIMIT 4611686018427387903 OFFSET 8"])
def test_a_limit_on_one_table(conn, limit):
    assert_counts(conn, f"FROM range(10) {limit}")
    assert_counts(conn, f"SELECT DISTINCT range // 2 FROM range(20) {limit}")
