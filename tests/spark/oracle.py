"""Compares cqest's count and its whole set of answers, by both routes, with what Spark returns."""

import random
import re
from contextlib import nullcontext

import pyarrow as pa

import cqest
from cqest.api.sessions import open_session
from cqest.model.options import Options
from cqest.planning import describe
from cqest.runtime.control import controlled
from tests.backends.in_engine.forcing import every_rank_tried
from tests.spark.local import settings
from tests.sql.awkward_data import BIG, TABLE_ROWS, VIEWS
from tests.sql.generator import Generated, _Generator
from tests.sql.oracle import _MERGES, _rows

MOST_ANSWERS = 2_000
QUERIES_PER_DATABASE = 25

# The names, and so the families, are those of tests/sql/awkward_data.py.
COLUMNS = {
    "i": ("int", ["0", "1", "2", "3"]),
    "k": ("int", ["1", "2", "3"]),
    "v": ("string", ["'a'", "'A'", "'b'", "''", "'é'"]),
    "j": ("smallint", ["-1", "1", "2"]),
    "big": ("bigint", ["-1", "1", "2", str(BIG), str(BIG + 1)]),
    "huge": ("decimal(38,0)", ["1", "2", str(2**70), str(2**70 + 1)]),
    "d": ("double", ["'0.0'", "'-0.0'", "'nan'", "1", "2", "0.1", str(BIG)]),
    "f": ("float", ["'-0.0'", "'nan'", "1", "0.1", "2"]),
    "dec": ("decimal(4,1)", ["0.1", "1", "2", "0"]),
    "digits": ("string", ["'1'", "'01'", "'2'", "'1.4'"]),
    "Größe x": ("string", ["'a'", "'b'", "'B'"]),
    "nc": ("string", ["'a'", "'A'", "'b'", "'B'"]),
    "day": ("date", ["'2020-01-01'", "'2020-01-02'", "'1960-01-01'"]),
    "ts": ("timestamp_ntz", ["'2020-01-01'", "'2020-01-02'", "'2020-01-01 05:00'"]),
    "tz": ("timestamp", ["'2020-01-01 00:00:00Z'", "'2020-01-01 05:00:00Z'", "'2020-01-02'"]),
    "span": ("interval day to second", ["INTERVAL 30 DAY", "INTERVAL 1 DAY", "INTERVAL 24 HOUR"]),
    "flag": ("boolean", ["true", "false"]),
    "bytes": ("binary", ["'a'", "X'00'", "''"]),
    "list": ("array<int>", ["array(1)", "array(1, NULL)", "array()", "array(1, 2)"]),
    "pair": ("struct<p: int, q: string>", ["(1, 'a')", "(NULL, 'a')", "(NULL, NULL)", "(2, 'A')"]),
}


def create_tables(spark, seed):
    """Temporary views of a few rows each. Returns their column names."""
    rng, schema = random.Random(f"tables {seed}"), {}
    for table, rows in TABLE_ROWS.items():
        names = schema[table] = ["i", "k", "v", *rng.sample(list(COLUMNS)[3:], 7)]
        values = [", ".join(_value(rng, name) for name in names) for _ in range(max(1, rows - 1))]
        listed = ", ".join(f"`{name}`" for name in names)
        spark.sql(
            f"SELECT * FROM VALUES ({'), ('.join([*values, values[0]])}) AS t({listed}) WHERE {bool(rows)}"
        ).createOrReplaceTempView(table)
    for view, definition in VIEWS.items():
        spark.sql(f"CREATE OR REPLACE TEMP VIEW {view} AS {definition}")
        schema[view] = ["i", "k", "v"]
    spark.sql("CREATE OR REPLACE TEMPORARY FUNCTION twice(x BIGINT) RETURNS BIGINT RETURN x * 2")
    return schema


def _value(rng, name):
    type_, values = COLUMNS[name]
    value = f"CAST({'NULL' if rng.random() < 0.15 else rng.choice(values)} AS {type_})"
    return value + " COLLATE UTF8_LCASE" * (name == "nc")


def generate(schema, seed):
    """One of the DuckDB tests' queries in Spark's spelling. Spark refuses some of them."""
    query = _Generator(schema, random.Random(f"query {seed}")).statement()

    def respelled(sql):
        sql = (
            sql.replace('"', "`").replace("$p", ":p").replace("[1]", "array(1)").replace("EXCLUDE", "EXCEPT")
        )
        return re.sub(r"unnest\(\[(.*?), 1\]\)", r"explode(array(\1, 1))", sql)

    return Generated(respelled(query.sql), respelled(query.listing), query.params, query.is_fast)


def outcomes(spark, seeds, routes=("driver", "cluster")):
    """For each seed: its query, `same`, `different` or `skipped`, and what differs."""
    database = None
    for seed in seeds:
        if database != seed // QUERIES_PER_DATABASE:
            database = seed // QUERIES_PER_DATABASE
            schema = create_tables(spark, database)
        query = generate(schema, seed)
        zone = "America/New_York" if database % 3 else "UTC"
        with settings(spark, {"spark.sql.ansi.enabled": bool(seed % 2), "spark.sql.session.timeZone": zone}):
            try:
                spark.sql(query.sql, query.params).schema  # noqa: B018
                expected = spark.sql(query.listing, query.params).toArrow()
            except Exception as error:
                yield seed, query.sql, "skipped", str(error)[:200]
                continue
            if expected.num_rows > MOST_ANSWERS:
                yield seed, query.sql, "skipped", "too many answers"
                continue
            found = (difference(spark, query.sql, expected, query.params, query.listing, r) for r in routes)
            detail = next(filter(None, found), "")
            yield seed, query.sql, "different" if detail else "same", detail


def fallbacks(spark, sql):
    with controlled(Options()) as control, open_session(spark, control) as session:
        return describe.fallbacks(session.translate(sql, None, rows=False))


def difference(spark, sql, expected, params=None, listing=None, route="driver"):
    """What is wrong with cqest's results, given an Arrow table of the answers. None if nothing.

    In the cluster a walk tries each of its ranks, so that it too gives the exact count and every answer.
    """
    try:
        with every_rank_tried() if route == "cluster" else nullcontext():
            options = {"params": params, "timeout": None}
            count = cqest.estimate_cardinality(sql, spark, epsilon=0, **options)
            sample = cqest.sample_answers(sql, spark, expected.num_rows + 1, replace=False, seed=0, **options)
    except cqest.CqestError as error:
        return f"{route}: {type(error).__name__}: {error}"
    if (count.value, count.exact) != (expected.num_rows, True):
        return f"{route}: counted {count.value}, but there are {expected.num_rows}"
    if sample.column_names != expected.column_names and listing in (None, sql):
        return f"{route}: sampled the columns {sample.column_names}, but they are {expected.column_names}"
    types = [[str(type_).replace(" not null", "") for type_ in t.schema.types] for t in (sample, expected)]
    if types[0] != types[1]:
        return f"{route}: sampled the types {types[0]}, but they are {types[1]}"
    loosely = bool(_MERGES.search(listing or sql))
    got, wanted = _rows(sample, loosely), _rows(expected, loosely)
    if got != wanted and loosely:  # Where equal values are merged, Spark may keep any one of them.
        fields = spark.sql(listing or sql, params).schema.fields
        caseless = [
            at
            for at, field in enumerate(fields)
            if pa.types.is_string(expected.schema.types[at]) and "collate" in field.dataType.simpleString()
        ]
        got, wanted = _rows(sample, loosely, caseless), _rows(expected, loosely, caseless)
    if got != wanted:
        return f"{route}: sampled {list(got - wanted)[:3]} in place of {list(wanted - got)[:3]}"
    return None
