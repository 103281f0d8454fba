from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from cqest.model.coded import BranchAnswers
from cqest.model.errors import CqestError, UnsupportedError
from cqest.model.query import Comparison, Conjunction, Predicate, Query
from tests.backends.duckdb.queries import (
    atom,
    decode_rows,
    field,
    load,
    query,
    rows_of,
    sql_type,
    tree,
    variable,
)
from tests.backends.duckdb.test_codes import COLUMNS, fill

CHANGED_BY_ARROW = ["uhugeint", "time with zone", "interval", "list of intervals"]
KEPT_BY_ARROW = [name for name in COLUMNS if name not in CHANGED_BY_ARROW]


def assert_same_table(found, expected):
    """NaN is not equal to itself, and not every value has a Python form, so this compares text."""
    assert found.schema.equals(expected.schema, check_metadata=True)
    assert found.num_rows == expected.num_rows
    if found.num_rows:
        for left, right in zip(found.columns, expected.columns, strict=True):
            assert str(left.combine_chunks()) == str(right.combine_chunks())


@pytest.mark.parametrize("name", KEPT_BY_ARROW)
def test_values_come_back_as_duckdb_exports_them(conn, name):
    fill(conn, *COLUMNS[name])
    loaded = load(conn, rows_of(conn, "a"))
    assert_same_table(decode_rows(loaded), conn.sql("FROM a ORDER BY i").to_arrow_table())
    assert_same_table(decode_rows(loaded, []), conn.sql("FROM a LIMIT 0").to_arrow_table())


@pytest.mark.parametrize("setting", ["arrow_lossless_conversion = true", "arrow_output_version = '1.5'"])
def test_export_settings_are_followed(conn, setting):
    conn.execute(f"SET {setting}")
    for name in (
        "boolean",
        "blob",
        "uuid",
        "decimal",
        "json",
        "hugeint",
        "bit",
        "variant",
        "bignum",
        "tuple",
    ):
        fill(conn, *COLUMNS[name])
        found = decode_rows(load(conn, rows_of(conn, "a")))
        assert_same_table(found, conn.sql("FROM a ORDER BY i").to_arrow_table())
        conn.execute("DROP TABLE a; DROP TABLE b")


@pytest.mark.parametrize("name", CHANGED_BY_ARROW)
def test_a_value_that_arrow_would_change_is_refused(conn, name):
    fill(conn, *COLUMNS[name])
    with pytest.raises(UnsupportedError, match=r"Arrow would change the value .* column 'x'; cast"):
        decode_rows(load(conn, rows_of(conn, "a")))


@pytest.mark.parametrize("name", ["uhugeint", "time with zone"])
def test_lossless_conversion_is_a_way_out(conn, name):
    conn.execute("SET arrow_lossless_conversion = true")
    fill(conn, *COLUMNS[name])
    assert_same_table(decode_rows(load(conn, rows_of(conn, "a"))), conn.sql("FROM a").to_arrow_table())


@pytest.mark.parametrize("name", [name for name in COLUMNS if name != "union"])
def test_expressions_see_the_original_values(conn, name):
    fill(conn, *COLUMNS[name])
    outputs = [("text", "VARCHAR", "concat(typeof(cq_f1), cq_f1::VARCHAR)")]
    expected = conn.sql("SELECT concat(typeof(x), x::VARCHAR) AS text FROM a").to_arrow_table()
    assert_same_table(decode_rows(load(conn, rows_of(conn, "a", outputs))), expected)


def test_outputs_use_settings_macros_collations_and_parameters_but_not_the_table(conn):
    conn.execute("CREATE TABLE t AS SELECT 7 AS n, 'a' COLLATE nocase AS s; SET integer_division = true")
    conn.execute("CREATE TEMP MACRO half(v) AS v / 2")
    outputs = [("x", "INTEGER", "half(cq_f0)"), ("x", "BOOLEAN", "cq_f1 = $letter"), ("c", "INTEGER", "1")]
    plain = rows_of(conn, "t", outputs)
    loaded = load(conn, Query((), plain.branches, "rows", plain.columns, parameters={"letter": "A"}))
    expected = conn.sql("SELECT half(n) AS x, s = 'A' AS x, 1 AS c FROM t, range(2)").to_arrow_table()
    conn.execute("DROP TABLE t")
    assert_same_table(decode_rows(loaded, [0, 0]), expected)
    assert conn.sql("SHOW ALL TABLES").fetchall() == []


def test_plain_columns_need_no_connection(conn):
    conn.execute("CREATE TABLE t AS SELECT 1 AS n")
    plain, computed = (load(conn, rows_of(conn, "t", o)) for o in (None, [("m", "INTEGER", "cq_f0 + 1")]))
    conn.close()
    assert decode_rows(plain).to_pylist() == [{"n": 1}]
    with pytest.raises(CqestError, match="connection is needed"):
        decode_rows(computed)


def test_row_order_depends_on_the_values_alone(conn):
    conn.execute("SET preserve_insertion_order = false")
    rows = np.random.default_rng(0).integers(0, 200_000, 150_000)
    outputs = [("s", "VARCHAR", "cq_f0"), ("both", "VARCHAR", "cq_f0 || cq_f1 || cq_f2")]
    tables = []
    for threads, order in ((1, "i"), (2, "hash(i)")):
        conn.execute(
            f"SET threads = {threads}; CREATE OR REPLACE TABLE t AS "
            f"SELECT ['a', 'A'][i % 2 + 1] COLLATE nocase s, "
            f"[0e0, -0e0, 1e0][i % 3 + 1] d, i % 35 n FROM range(200000) r(i) ORDER BY {order}"
        )
        tables.append(decode_rows(load(conn, rows_of(conn, "t", outputs)), rows))
    assert tables[0].equals(tables[1])
    assert [text[0] for text in tables[0]["both"].to_pylist()] == tables[0]["s"].to_pylist()


def test_branches_are_interleaved_by_position(conn):
    conn.execute("CREATE TABLE t AS FROM (VALUES (NULL, 'dropped'), (1, 'one'), (2, 'two')) v(k, s)")
    text = field("s", "VARCHAR")
    branches = tuple(
        Conjunction(
            (atom("t", {i: "k"}), atom("t", nullable=True)), (i,), fields=(text,), outputs=(tree(o),), group=i
        )
        for i, o in enumerate(["cq_f0", "upper(cq_f0)"])
    )
    loaded = load(
        conn, Query((variable("k", "INTEGER"),) * 2, branches, "rows", (("s", sql_type("VARCHAR")),))
    )
    answers = [
        BranchAnswers(0, np.array([2, 0]), {}, {0: np.array([0, 1], np.int32)}),
        BranchAnswers(1, np.array([1]), {}, {0: np.array([0], np.int32)}),
    ]
    assert loaded.decode(3, answers)["s"].to_pylist() == ["two", "ONE", "one"]


def test_conditions_are_evaluated_in_order_from_any_thread(conn):
    conn.execute("CREATE TABLE t AS SELECT unnest([0e0, -0e0, NULL, 2e0]) x")
    conn.execute("CREATE TEMP MACRO neg(v) AS signbit(v)")
    variables = [variable(name, "DOUBLE", verbatim=True) for name in "xy"]
    condition = Predicate(tree("neg(cq_v0) OR cq_v0 < cq_v1"), (0, 1), "text")
    atoms = [atom("t", {i: "x"}, nullable=True) for i in range(2)]
    branch = load(conn, query(variables, *atoms, predicates=(condition,))).coded.branches[0]
    codes = branch.atoms[0].columns[0]
    pairs = [np.tile(np.repeat(codes, 4), 500), np.tile(codes, 2000)]
    expected = [0, 0, 0, 1, 1, 1, 1, 1, *[0] * 8] * 500
    with ThreadPoolExecutor(4) as pool:
        for verdicts in pool.map(branch.predicates[0].holds, [pairs] * 8):
            assert verdicts.dtype == np.bool_ and verdicts.tolist() == expected


CONDITIONS = {
    "": {},
    "AND a.k < c.m": {"comparisons": (Comparison(1, "<", 2, ""),)},
    "AND (a.k + c.m) % 3 = 0": {"predicates": (Predicate(tree("(cq_v1 + cq_v2) % 3 = 0"), (1, 2), ""),)},
    "AND NOT EXISTS (FROM e WHERE e.k = c.m AND e.m = a.k)": {"absent": (atom("e", {2: "k", 1: "m"}),)},
}


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_distinct_value_is_spelled_as_in_a_row_that_joins(conn, condition, monkeypatch):
    monkeypatch.setattr("cqest.relations.join._CHUNK", 16)
    conn.execute(
        "CREATE TABLE a AS SELECT (['a', 'A'][i % 2 + 1] || i // 4) COLLATE nocase s, (hash(i) % 30)::INT k, "
        "[0e0, -0e0][i // 2 % 2 + 1] d FROM range(160) r(i);"
        "CREATE TABLE e AS SELECT (hash(i, 1) % 30)::INT k, (hash(i, 2) % 30)::INT m FROM range(40) r(i);"
        "INSERT INTO e SELECT m, k FROM e LIMIT 10"
    )
    atoms = [
        atom("a", {0: "s", 1: "k", 4: "d"}, counted=False),
        atom("e", {1: "k", 3: "m"}, counted=False),
        atom("e", {3: "k", 2: "m"}, counted=False),
    ]
    types = [variable("s", "VARCHAR", collated=True), "INTEGER", "INTEGER", "INTEGER", "DOUBLE"]
    fields = (field("s", "VARCHAR", 0), field("d", "DOUBLE", 4))
    shape = {"head": (0, 4), "fields": fields, "outputs": ("cq_f0 || cq_f1",), "columns": [("v", "VARCHAR")]}
    loaded = load(conn, query(types, *atoms, **shape, **CONDITIONS[condition]))
    joined = conn.sql(
        f"SELECT s || d, dense FROM (SELECT *, dense_rank() OVER (ORDER BY s) - 1 AS dense FROM a) a, "
        f"e b, e c WHERE a.k = b.k AND b.m = c.k {condition}"
    ).fetchall()
    codes = np.unique([code for _, code in joined]).astype(np.int32)
    answers = BranchAnswers(0, np.arange(len(codes)), {0: codes, 4: np.zeros_like(codes)}, {})
    values = loaded.decode(len(codes), [answers])["v"].to_pylist()
    assert len(codes) > 10 and set(zip(values, codes, strict=True)) <= set(joined)
