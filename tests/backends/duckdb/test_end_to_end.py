"""Values and sources on which NumPy, Arrow or a SQL parser would disagree with DuckDB."""

from collections import Counter

import pandas as pd
import polars as pl
import pytest

import cqest

PAIRS = [
    ("NULL::BIGINT", "NULL::BIGINT"),
    ("'nan'::DOUBLE", "'-nan'::DOUBLE"),
    ("'0.0'::DOUBLE", "'-0.0'::DOUBLE"),
    ("'a' COLLATE nocase", "'A'"),
    ("9007199254740993::BIGINT", "9007199254740992::BIGINT"),
    ("9007199254740993::BIGINT", "9007199254740992::DOUBLE"),
    ("16777217::INT", "16777216::FLOAT"),
    ("0.1::FLOAT", "0.1::DOUBLE"),
    ("0.1::DECIMAL(4,1)", "0.1::FLOAT"),
    ("1", "'01'"),
    ("1", "'1.4'"),
    ("DATE '2020-01-01'", "'2020-1-1'"),
    ("-1::BIGINT", "18446744073709551615::UBIGINT"),
    ("9007199254740993::HUGEINT", "9007199254740992::UHUGEINT"),
    ("DATE '2020-01-01'", "TIMESTAMP '2020-01-01'"),
    ("TIMESTAMP '2020-01-01 09:00'", "TIMESTAMPTZ '2020-01-01 00:00+00'"),
    ("INTERVAL 1 MONTH", "INTERVAL 30 DAY"),
    ("'a'::ENUM('a', 'b')", "'a'::ENUM('b', 'a')"),
    ("'ffffffff-0000-0000-0000-000000000000'::UUID", "'FFFFFFFF-0000-0000-0000-000000000000'"),
    ("[1, NULL]", "[1, NULL]"),
    ("{'a': NULL::INT}", "{'a': NULL::INT}"),
    ("{'a': 1, 'b': 2}", "{'b': 2, 'a': 1}"),
    ("MAP {1: 2, 3: 4}", "MAP {3: 4, 1: 2}"),
    ("'[1,2]'::JSON", "'[1, 2]'::JSON"),
]


def assert_count(conn, sql):
    expected = conn.sql(f"SELECT count(*) FROM ({sql})").fetchall()[0][0]
    assert cqest.estimate_cardinality(sql, conn, epsilon=0).value == expected, sql


@pytest.mark.parametrize(("left", "right"), PAIRS)
def test_equality(conn, left, right):
    conn.execute("SET TimeZone = 'Asia/Tokyo'")
    for table, value in (("a", left), ("b", right)):
        conn.execute(f"CREATE TABLE {table} AS SELECT {value} AS x; INSERT INTO {table} VALUES (NULL)")
    assert_count(conn, "FROM a, b WHERE a.x = b.x")
    assert_count(conn, "FROM a, b WHERE a.x IS NOT DISTINCT FROM b.x")
    assert_count(conn, "FROM a UNION FROM b")


@pytest.mark.parametrize(
    ("outer", "middle"),
    [
        ("unnest(['1', '01'])", "1"),
        ("unnest([9007199254740993, 9007199254740992])", "9007199254740992::DOUBLE"),
        ("unnest(['a', 'A'])", "'a' COLLATE nocase"),
    ],
)
def test_mixed_equality_is_not_transitive(conn, outer, middle):
    conn.execute(f"CREATE TABLE v AS SELECT {outer} AS x; CREATE TABLE i AS SELECT {middle} AS x")
    sql = "FROM v a, i, v b WHERE a.x = i.x AND i.x = b.x"
    assert cqest.estimate_cardinality(sql, conn, epsilon=0).value == 4
    assert cqest.estimate_cardinality(f"{sql} AND a.x = b.x", conn, epsilon=0).value == 2


@pytest.mark.parametrize(
    "sql",
    [
        "FROM c, a JOIN b USING (x)",
        "FROM c, a NATURAL JOIN b",
        "FROM a JOIN b USING (x) JOIN c USING (x)",
        "FROM a ASOF JOIN b USING (x)",
        "SELECT DISTINCT COLUMNS('x') FROM a, range(3)",
        'SELECT a.rowid, memory.main.a.x + 1, 1 AS "Foo" FROM a, b',
        "SELECT p.* FROM (SELECT {'u': x, 'v': 1} AS p FROM a), b",
        "FROM a, (SELECT a.x + 1 AS k)",
        "SELECT a.x, b.x, a.x::HUGEINT, uuid '00000000-0000-0000-0000-000000000001' FROM a, b -- comment",
    ],
)
def test_all_rows_with_their_names_and_types(conn, sql):
    for table, values in (("a", [0, 1, 2, 2]), ("b", [2, 3]), ("c", [2, 2, 3])):
        conn.execute(f"CREATE TABLE {table} AS SELECT unnest({values}) AS x; DELETE FROM {table} WHERE x = 0")
    found, expected = cqest.sample_answers(sql, conn, replace=False), conn.sql(sql).to_arrow_table()
    assert found.schema == expected.schema
    assert Counter(zip(*found.columns, strict=True)) == Counter(zip(*expected.columns, strict=True))


def test_nan_is_null_in_pandas_but_not_in_polars(conn):
    for make, expected in ((pd.DataFrame, 1), (pl.DataFrame, 2)):
        frame = make({"x": [1.0, float("nan")]})  # noqa: F841
        assert cqest.estimate_cardinality("FROM frame a JOIN frame b USING (x)", conn).value == expected


def test_a_relation_without_a_connection_argument(conn):
    frame = pd.DataFrame({"x": [1, 2, 2]})  # noqa: F841
    relation = conn.sql("FROM frame a JOIN frame b USING (x) WHERE x > ?", params=[1])
    assert cqest.estimate_cardinality(relation).value == 4
    assert cqest.estimate_cardinality("FROM relation, frame", conn).value == 12
    assert cqest.sample_answers(relation.distinct(), n=2).to_pylist() == [{"x": 2}] * 2


def test_a_distinct_value_comes_from_a_row_that_joins(conn):
    conn.execute("CREATE TABLE a(s TEXT COLLATE nocase, k INT); CREATE TABLE b AS SELECT 2 AS k")
    conn.execute("INSERT INTO a VALUES ('ab', 1), ('Ab', 2), ('AB', 3)")
    sample = cqest.sample_answers("SELECT DISTINCT s FROM a JOIN b USING (k)", conn, n=3)
    assert sample["s"].to_pylist() == ["Ab"] * 3


@pytest.mark.parametrize("sql", ["FROM checkpoint()", "FROM enable_logging()", "SELECT setseed(0.5)"])
def test_functions_with_side_effects_do_not_run(conn, sql):
    conn.execute("BEGIN; CREATE TABLE t AS SELECT 1 AS x")
    with pytest.raises(cqest.CqestError):
        cqest.estimate_cardinality(sql, conn)
    assert conn.sql("SELECT x, current_setting('enable_logging')::INT FROM t").fetchall() == [(1, 0)]
