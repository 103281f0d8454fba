"""Where Spark's SQL differs from DuckDB's, Spark's own result is the right one."""

import pytest

import cqest
from tests.spark import oracle
from tests.spark.local import settings

TABLES = {
    "a": "SELECT * FROM VALUES (1, 1, 'x', 0D), (2, 1, 'X', -0D), (3, 2, NULL, double('nan')),"
    " (NULL, NULL, '1', double('nan')), (3, 2, '01', 1D) AS t(x, k, s, d)",
    "b": "SELECT * FROM VALUES (5, 1L, 'x', -0F), (6, 2L, '1', float('nan')), (7, 9L, NULL, NULL)"
    " AS t(y, k, s, d)",
    "c": "SELECT * FROM VALUES (5, 0.5), (8, 2.0) AS t(y, m)",
    "lcase": "SELECT x, s COLLATE UTF8_LCASE AS s FROM a",
}

FAST = {
    "a comma binds as JOIN does": "SELECT x, c.y FROM a, b RIGHT JOIN c ON b.y = c.y",
    "USING's columns come first": "SELECT * FROM c RIGHT JOIN (SELECT k, y FROM b) USING (y)",
    "and after a semi-join": "SELECT * FROM a LEFT SEMI JOIN b USING (k)",
    "INTERSECT before UNION": "SELECT x FROM a UNION SELECT y FROM b INTERSECT SELECT y FROM c",
    "NaN and -0.0 join": "SELECT x, y, a.d FROM a JOIN b ON a.d = b.d",
    "DISTINCT gives 0.0": "SELECT string(a.d) FROM a JOIN b USING (k) WHERE x = 2 GROUP BY a.d",
    "a decimal and an integer": "SELECT x + y FROM a JOIN c ON a.k <= c.m",
    "a constant is a key": "SELECT 1 AS one FROM a JOIN b ON a.k <=> b.k WHERE x > 9L GROUP BY ALL",
    "hints, CTEs, lambdas": "WITH q(v, k) AS (SELECT x div 2, k FROM a), r AS (SELECT * FROM q) SELECT "
    "/*+ BROADCAST(r) */ DISTINCT q.v, r.V FROM q, r WHERE q.k = r.k AND size(filter(array(q.v), e -> e > 0))"
    " = 1 AND DATE '2020-01-01' + INTERVAL 1 DAY > '2020-01-01'::date;",
}
BY_SPARK = {
    "a collation": ("SELECT l.x, m.x FROM lcase l JOIN lcase m ON l.s = m.s", "collation"),
    "names of fields": ("SELECT DISTINCT to_json((x, 1)) FROM (SELECT k AS x FROM a) JOIN c", "a row"),
    "a name in a string": ("SELECT DISTINCT IDENTIFIER('y') FROM a, b", "identifier()"),
    "a generator": ("SELECT explode(array(x, y)) FROM a, c", "UNNEST"),
    "a pipe": ("FROM a |> JOIN b USING (k) |> SELECT y", "syntax"),
}
COUNTS = [
    "SELECT count(DISTINCT x, a.s) FROM a JOIN b USING (k)",
    "SELECT count(x, a.s) FILTER (WHERE y > 5) FROM a, b",
    "SELECT count(e) FROM a LATERAL VIEW explode(array(x, k)) AS e WHERE k = 1 OR s = '1' LIMIT 1",
    "WITH n AS (SELECT * FROM a NATURAL JOIN b) SELECT count(*) FROM n, c",
    "SELECT count(DISTINCT l.s) FROM lcase l JOIN a USING (x)",
    "SELECT count(*) AS n FROM a JOIN b USING (k) DISTRIBUTE BY n SORT BY 1",
    "SELECT count(DISTINCT y) AS n FROM a, b CLUSTER BY n",
]


@pytest.fixture(scope="module", autouse=True)
def tables(spark):
    for name, definition in TABLES.items():
        spark.sql(definition).createOrReplaceTempView(name)


def agrees(spark, sql, **options):
    assert oracle.difference(spark, sql, spark.sql(sql, options.get("params")).toArrow(), **options) is None


def counts_right(spark, sql):
    assert cqest.estimate_cardinality(sql, spark, epsilon=0).value == spark.sql(sql).count()


@pytest.mark.parametrize("sql", FAST.values(), ids=FAST)
def test_what_is_flattened(spark, sql):
    agrees(spark, sql)
    assert oracle.fallbacks(spark, sql) == ()


@pytest.mark.parametrize(("sql", "reason"), BY_SPARK.values(), ids=BY_SPARK)
def test_what_spark_runs_is_right_and_explained(spark, sql, reason):
    agrees(spark, sql)
    assert reason in str(cqest.explain(sql, spark).fallbacks)


@pytest.mark.parametrize("sql", COUNTS)
def test_a_lone_count_is_its_number(spark, sql):
    assert cqest.estimate_cardinality(sql, spark, epsilon=0).value == spark.sql(sql).first()[0] > 1


def test_other_aggregates_count_what_feeds_them(spark):
    spark.sql("CREATE OR REPLACE TEMPORARY FUNCTION next(x INT) RETURNS INT RETURN x + 1")
    assert cqest.estimate_cardinality("SELECT next(any_value(x)) FROM a, c", spark).value == 10
    with pytest.raises(cqest.UnsupportedError, match="aggregates"):
        cqest.estimate_cardinality("FROM a |> AGGREGATE count(*)", spark)


def test_the_referee_refuses_a_tree_that_groups_otherwise(spark):
    sql = "WITH q AS (SELECT x FROM a) SELECT x FROM q UNION SELECT y FROM b INTERSECT SELECT y FROM c"
    assert oracle.fallbacks(spark, sql) == ()
    with settings(spark, {"spark.sql.legacy.setopsPrecedence.enabled": True}):
        assert "syntax" in oracle.fallbacks(spark, sql)[0]
        counts_right(spark, sql)
    with settings(spark, {"spark.sql.ansi.doubleQuotedIdentifiers": True}):
        counts_right(spark, 'SELECT DISTINCT "x" FROM a, c')


def test_ansi_mode_fails_only_where_spark_does(spark):
    with settings(spark, {"spark.sql.ansi.enabled": False}):
        counts_right(spark, "SELECT 1 FROM a JOIN b ON int(a.s) = b.k")
    with pytest.raises(cqest.QueryError, match="CAST_INVALID_INPUT"):
        cqest.estimate_cardinality("SELECT 1 FROM a JOIN b ON int(a.s) = b.k", spark)
    counts_right(spark, "SELECT DISTINCT 1 / (b.k - 9), x FROM a JOIN b USING (k)")


def test_names_mean_what_they_do_to_spark(spark):
    with settings(spark, {"spark.sql.caseSensitive": True}):
        counts_right(spark, "SELECT DISTINCT t.V FROM (SELECT x AS v, k AS V FROM a) t, c")
    spark.sql("DECLARE OR REPLACE VARIABLE x INT DEFAULT 5")
    counts_right(spark, "SELECT * FROM a WHERE EXISTS (SELECT 1 FROM b WHERE b.k = x)")
    counts_right(spark, "SELECT b.k AS x FROM b, c WHERE x = b.y")
    spark.sql("DROP TEMPORARY VARIABLE x")


def test_chars_are_padded(spark):
    spark.sql("CREATE TABLE padded (short CHAR(2), long CHAR(4)) USING parquet")
    spark.sql("INSERT INTO padded VALUES ('a', 'a'), ('b', 'a')")
    agrees(spark, "SELECT p.short, q.short = 'a' FROM padded p JOIN padded q ON p.short = q.long")
    spark.sql("DROP TABLE padded")


def test_a_view_with_a_join_is_run_and_named(spark):
    spark.sql("CREATE OR REPLACE TEMP VIEW ab AS SELECT x, y FROM a JOIN b USING (k)")
    assert oracle.fallbacks(spark, "SELECT x FROM ab JOIN c USING (y)") == ("ab: a view with a join",)


def test_files_partitions_and_odd_types(spark, tmp_path):
    spark.table("a").write.partitionBy("k").parquet(str(tmp_path / "a"))
    sql = (
        f"SELECT NULL AS nothing, timestamp_seconds(x + y) AS moment FROM parquet.`{tmp_path / 'a'}` f "
        "JOIN b ON f.k = b.k WHERE f.k = 1"
    )
    with settings(spark, {"spark.sql.timestampType": "TIMESTAMP_NTZ"}):
        agrees(spark, sql)
        assert cqest.sample_answers(sql + " AND x + y > 1", spark, 0).column_names == ["nothing", "moment"]


def test_values_come_back_from_the_driver_unchanged(spark):
    """New York's clocks skip the first of these times, and show the second twice."""
    spark.sql(
        "SELECT 1 AS k, t::timestamp_ntz AS t, INTERVAL 1 DAY AS days, INTERVAL 1 YEAR AS years "
        "FROM VALUES '2020-03-08 02:30', '2020-11-01 01:30', '2100-07-01 12:00' AS v(t)"
    ).createOrReplaceTempView("moment")
    join = "FROM moment JOIN b USING (k)"
    with settings(spark, {"spark.sql.session.timeZone": "America/New_York"}):
        agrees(spark, f"SELECT concat(t, ' ', to_json(array(t)), days, y) AS text {join}")
        groups = f"SELECT t, count(*) {join} GROUP BY t ORDER BY t"
        assert cqest.estimate_aggregates(groups, spark).value.columns == spark.sql(groups).toArrow().columns
    agrees(spark, f"SELECT concat(years, y) AS text {join}")
    with pytest.raises(cqest.UnsupportedError, match="Arrow cannot hold"):
        cqest.sample_answers(f"SELECT years, y {join}", spark)


def test_parameters(spark):
    agrees(spark, "SELECT x + ? AS z, '?' FROM a JOIN b USING (k) WHERE y > ?", params=[1, 5])


def test_drawn_values_are_unchanged_in_the_cluster(spark):
    spark.sql(
        "SELECT d, map(1D, d) AS m, array(named_struct('double', d, 's', s)) AS l FROM a"
    ).createOrReplaceTempView("nested")
    agrees(spark, "SELECT * FROM nested", route="cluster")
