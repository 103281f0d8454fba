"""Filters on held columns, and shapes with new constants, against DuckDB."""

import itertools
from datetime import date, datetime

import duckdb
import pytest

import cqest
from cqest.backends.duckdb.evaluation import Evaluator
from cqest.backends.duckdb.index import session
from cqest.backends.duckdb.index.shapes import shape_of

NUMBERS = ["0", "1", "-1", "0.1", "1.5", "-0.5", "2.00", "127", "300", "999999999999999", "0.30000000000001"]
DOUBTFUL = [
    "9007199254740993",
    "1e0",
    "'1'",
    "'1.4'",
    "NULL",
    "'nan'::DOUBLE",
    "0.1::FLOAT",
    "0.1000000000000000001",
]
MOMENTS = ["'2020-01-02'", "DATE '2020-01-01'", "'2020-01-01 05:00:00'::timestamp", "TIMESTAMP '0001-01-01'"]
ODD_MOMENTS = [
    "'2020-01-01 05:00:00'",
    "'infinity'",
    "TIMESTAMPTZ '2020-01-02'",
    "'2020-01-01 05:00:00'::date",
]
TEXTS = ["'a'", "'A'", "''", "'é'", "'it''s'", "'zz'", "'😀'"]
_MOMENTS = "'2020-01-01', '2020-01-02', '2020-01-01 05:00:00', 'infinity', '-infinity', '1960-01-01'"
# type: its values, the constants that need no statement, and others
COLUMNS = {
    "TINYINT": ("-128, -1, 0, 1, 2, 127", NUMBERS, DOUBTFUL),
    "BIGINT": ("-9223372036854775808, 0, 1, 9007199254740992, 9223372036854775807", NUMBERS, DOUBTFUL),
    "UBIGINT": ("1, 2, 18446744073709551615", NUMBERS, DOUBTFUL),
    "DECIMAL(18, 2)": ("-0.5, 0.1, 1, 1.5, 2, 9999999999999999.99", NUMBERS, DOUBTFUL),
    "DOUBLE": (
        "'nan', '-0.0', '0', '0.1', '-0.5', 'inf', '-inf', '0.30000000000001', '1'",
        NUMBERS,
        DOUBTFUL,
    ),
    "FLOAT": ("'nan', '0.1', '1'", [], NUMBERS[:4]),
    "DATE": (_MOMENTS, MOMENTS, ODD_MOMENTS),
    "TIMESTAMP": (_MOMENTS, MOMENTS, ODD_MOMENTS),
    "TIMESTAMPTZ": (_MOMENTS, [], MOMENTS[:3]),
    "VARCHAR": ("'a', 'A', '', 'é', 'it''s', 'ﬀ', '😀', 'a '", TEXTS, ["'a' COLLATE nocase"]),
    "VARCHAR COLLATE nocase": ("'a', 'A', 'b'", [], TEXTS[:2]),
}
FORMS = [
    *(f"x {operator} {{}}" for operator in ("=", "<>", "<", "<=", ">", ">=")),
    "{} < x",
    "NOT (x > {} OR y IS NULL)",
    "x NOT IN ({}, {})",
    "x NOT BETWEEN {} AND {}",
    "(x <= {}) IS NOT TRUE",
    "(x = {} OR x IS NULL) AND NOT x >= y",
    "x >= {} AND x <> {}",
]


def check(conn, index, sql, params=None):
    try:
        ((expected,),) = conn.execute(f"SELECT count(*) FROM ({sql}\n)", params).fetchall()
    except duckdb.Error:
        with pytest.raises(cqest.QueryError):
            cqest.estimate_cardinality(sql, index, params=params, epsilon=0)
    else:
        assert cqest.estimate_cardinality(sql, index, params=params, epsilon=0).value == expected, (
            sql,
            params,
        )


@pytest.mark.parametrize("type_", COLUMNS)
def test_filters_agree_with_duckdb(conn, monkeypatch, type_):
    values, simple, others = COLUMNS[type_]
    conn.execute(f"""
        SET TimeZone = 'America/New_York'; SET threads = 1; CREATE TABLE t(x {type_}, y {type_});
        INSERT INTO t WITH v AS (SELECT unnest([{values}, NULL])) FROM v a, v b""")
    index = cqest.Index(conn)
    for constant, form in zip(others * 2, itertools.cycle(FORMS[::2] + FORMS[1::2])):
        check(conn, index, "FROM t WHERE " + form.format(constant, others[0]))
    monkeypatch.setattr(Evaluator, "evaluate", None)
    for pair, form in itertools.product(zip(simple, simple[1:] + simple[:1], strict=True), FORMS):
        check(conn, index, "FROM t WHERE " + form.format(*pair))


def test_like_agrees_with_duckdb(conn):
    texts = [
        "",
        "a",
        "A",
        "ab",
        "a\nb",
        "a\n",
        "aéb",
        "a😀b",
        "a%b",
        "a.b",
        "a\\b",
        "[a]",
        "a\0b",
        "bab",
        None,
    ]
    conn.execute("CREATE TABLE t AS SELECT x, x COLLATE nocase AS y FROM unnest(?::VARCHAR[]) u(x)", [texts])
    index = cqest.Index(conn)
    for pattern in [
        "",
        "%",
        "_",
        "a",
        "a%",
        "%b",
        "%a%",
        "a_b",
        "a%b",
        "a.b",
        "[a]",
        "a\\b",
        "a\\%",
        "%é%",
        "%%_",
    ]:
        for test in ("x LIKE", "x NOT LIKE", "y LIKE"):
            check(conn, index, f"FROM t WHERE {test} '{pattern}'")


def test_long_lists_empty_tables_and_parameters(conn):
    conn.execute("""
        CREATE TABLE t AS SELECT i, i / 4 AS d, DATE '2020-01-01' + i::INT AS day, i::VARCHAR AS s,
            NULL::VARCHAR AS nothing FROM range(99) r(i);
        CREATE TABLE void AS FROM t LIMIT 0""")
    index, listed = cqest.Index(conn), ", ".join(map(str, range(0, 150, 3)))
    given = {
        "i": [5, 2**40, 7.5, "9", True, None],
        "d": [3, 2.25, float("nan"), float("inf")],
        "day": [date(2020, 1, 9), datetime(2020, 1, 9, 1), "2020-01-20", "nonsense"],
        "s": ["5", "77"],
    }
    for table in ("t", "void"):
        for condition in (f"i IN ({listed})", f"i NOT IN ({listed})", "nothing <> 'a'", "nothing IS NULL"):
            check(conn, index, f"FROM {table} WHERE {condition}")
    for column, value in ((name, one) for name in given for one in given[name]):
        check(conn, index, f"FROM t WHERE {column} < ?", [value])
        check(conn, index, f"FROM t WHERE {column} >= $Least", {"least": value})


SHAPES = [
    "FROM e a JOIN e b ON a.y = b.x AND b.y > {} WHERE a.x < {}",
    "FROM e a, e b WHERE (a.x = {} AND a.y = b.x) OR (a.x = {} AND a.y = b.y)",
    "FROM e a, e b WHERE a.x - b.x < {} AND abs(a.y - b.y) <= {}",
    "FROM (SELECT a.x - b.x AS d FROM e a, e b) WHERE d BETWEEN {} AND {}",
    "FROM e a WHERE NOT EXISTS (FROM e b WHERE b.x = a.y AND a.x > {} AND b.y <> {})",
    "FROM e a LEFT JOIN e b ON a.y = b.x AND b.y < {} WHERE a.x IN (0, {})",
    "SELECT DISTINCT x > {}, y > {} FROM e",
    "SELECT x FROM e WHERE y > {} UNION SELECT x FROM e WHERE y < {}",
    "FROM (SELECT x, count(*) AS n FROM e WHERE y >= {} GROUP BY 1) WHERE n > {}",
    "FROM e WHERE x > {} LIMIT {}",
    "FROM e WHERE x >= - {} AND y = {} + 1 -- and x = 1",
    "FROM e WHERE x IN (SELECT y FROM e WHERE x = {} LIMIT 99) OR list_contains([1], y) = ({} = 1)",
    "FROM e WHERE x::VARCHAR = '{}' OR y::VARCHAR LIKE '$1{}'",
]


@pytest.fixture
def index(conn):
    conn.execute("SET threads = 1; CREATE TABLE e AS SELECT i % 7 AS x, i * i % 5 AS y FROM range(20) r(i)")
    return cqest.Index(conn)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_known_shape_takes_its_new_constants(conn, index, shape):
    for constants in [(1, 1), (1, 4), (3, 0), (4, 4), (-2, 1), (2**31, 2)]:
        check(conn, index, shape.format(*constants))
    if shape.count("{}") == 2 and "'" not in shape and "-{" not in shape:
        for params in [(1, 1), (3, 2)]:
            check(conn, index, shape.format("$1", "$2"), params)


def test_a_known_shape_runs_no_statement(conn, index, monkeypatch):
    check(conn, index, SHAPES[0].format(1, 2))
    monkeypatch.setattr(session.Client, "constant_rows", None)
    monkeypatch.setattr(session.Client, "_parse", None)
    check(conn, index, SHAPES[0].format(3, 6))


def test_a_bad_constant_in_a_known_shape_is_an_error(conn, index):
    for constant in ("'1'", "'x'", "'1'\n'1'", "1 1", "'1''", "1.", "DATE '2020-01-01'"):
        check(conn, index, f"FROM e WHERE x = {constant}")


def test_a_seed_gives_the_same_whatever_was_asked_before(conn, index):
    sql = SHAPES[1].format(1, 1)
    first = cqest.sample_answers(sql, cqest.Index(conn), 9, seed=1)
    cqest.sample_answers(SHAPES[1].format(2, 3), index, 9, seed=1)
    assert cqest.sample_answers(sql, index, 9, seed=1) == first


def test_only_whole_sides_of_conditions_leave_the_text():
    sql = (
        "SELECT a = 1 FROM t WHERE b IN (2, -3) AND c < DATE '4' AND d = 5 + e AND f(6) > 7 ORDER BY 8, g = 9"
    )
    assert shape_of(sql, {}).constants == ["2", "-3", "DATE '4'", "7"]
