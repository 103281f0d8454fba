"""DuckDB's internals are used only where they work, and the public API gives the same results."""

import gc
import weakref
from types import SimpleNamespace

import duckdb
import pyarrow as pa
import pytest

import cqest
from cqest.backends.duckdb import client, private_api
from cqest.backends.duckdb.client import Client
from tests.backends.duckdb.test_connection import CONFIG, api, pending  # noqa: F401

needs_internals = pytest.mark.skipif(not private_api.works(), reason="this duckdb's internals are not used")


def bind_that_sees_no_writes(*arguments, **options):
    return duckdb._seam.bind(*arguments, **options)._replace(writes=False)


@needs_internals
@pytest.mark.parametrize(
    "change",
    [
        {},
        {"bind": bind_that_sees_no_writes},
        {"submit": lambda conn, sql: None},
        {"register_source": None},
        {"collation": lambda type_: ""},
    ],
    ids=lambda change: next(iter(change), "nothing"),
)
def test_another_version_is_tried_before_its_internals_are_used(monkeypatch, change):
    monkeypatch.setattr(duckdb, "__version__", "9.0.0")
    monkeypatch.setattr(private_api, "_seam", SimpleNamespace(**vars(duckdb._seam) | change))
    assert private_api.works() == (not change)


@pytest.mark.usefixtures("api")
def test_collations(conn):
    conn.execute(
        "CREATE TABLE t (plain VARCHAR, j JSON, e ENUM('a'), d DECIMAL(4, 1), l VARCHAR[2],"
        " one VARCHAR COLLATE nocase, two VARCHAR COLLATE nocase.noaccent)"
    )
    nested = "[one], [[two]], {'a': 1, 'b': one}, (1, one), "
    nested += "map([1], [one]), union_value(u := one), array_value(one)"
    types = Client(conn).bind(f"SELECT *, {nested} FROM t").types
    expected = [""] * 5 + ["nocase", "nocase.noaccent"] + [None] * 7
    assert [client.collation(type_) for type_ in types] == expected


@pytest.mark.usefixtures("api")
def test_numbered_and_named_parameters_in_one_dict(pending):  # noqa: F811
    statements, parameters = Client(pending), {"1": "one", "2": 2, "Low": 0.5}
    assert statements.bind("SELECT $2 AS v", parameters).types == ["INTEGER"]
    assert statements.rows("SELECT $2, $1", parameters) == [(2, "one")]
    assert statements.table("SELECT $low AS v", parameters) == pa.table({"v": [0.5]})


@pytest.mark.usefixtures("api")
def test_a_prepared_sample_with_collated_keys_after_an_unread_result(pending):  # noqa: F811
    pending.execute("CREATE TEMP TABLE w AS SELECT unnest(['a', 'A', 'b']) COLLATE nocase AS s")
    sql = "SELECT a.s, b.s, a.s || b.s AS both_, a.s = b.s AS same FROM w a JOIN w b USING (s)"
    truth = pending.sql(sql).to_arrow_table()
    prepared = cqest.prepare(sql, pending)
    pending.execute("FROM range(100000)").fetchone()
    sample = prepared.sample(5, replace=False, seed=0)
    assert sample.schema == truth.schema
    assert sample.select([2, 3]).sort_by("both_") == truth.select([2, 3]).sort_by("both_")


def test_a_parsed_constant_keeps_no_connection_alive(monkeypatch):
    monkeypatch.setattr(client, "_constant_statements", {})
    conn = duckdb.connect(config=CONFIG)
    assert Client(conn).constant_rows("SELECT 1") == [(1,)]
    alive = weakref.ref(conn)
    del conn
    gc.collect()
    assert alive() is None


@pytest.mark.parametrize("missing", ["parameters", "connection"])
def test_a_relation_whose_internals_have_changed(conn, monkeypatch, missing):
    conn.execute("CREATE TEMP TABLE t AS FROM range(5) r(x)")
    relation = conn.sql("FROM t a, t b WHERE a.x > ?", params=[1])
    if missing == "parameters":
        monkeypatch.setattr("cqest.runtime.internals.ALLOWED", False)
        assert cqest.estimate_cardinality(relation).value == 15
    else:
        monkeypatch.setattr(gc, "get_referents", lambda relation: [])
        assert cqest.estimate_cardinality(relation, conn).value == 15
        with pytest.raises(ValueError, match="another connection"):
            cqest.estimate_cardinality(relation, conn.cursor())
