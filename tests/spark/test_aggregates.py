import pytest

import cqest
from tests.spark.local import settings

HOPS = "FROM edge a JOIN edge b ON a.dst = b.src"


@pytest.mark.parametrize(
    "sql",
    [
        "SELECT a.src, count(*) AS n, sum(a.dst * b.dst), max(string(b.dst)), sum(b.dst * 0.5), "
        f"median(b.dst), count(DISTINCT b.dst, b.src) {HOPS} GROUP BY ALL HAVING n > 1 ORDER BY n DESC, 1",
        f"SELECT b.dst % 2 * -1D AS k, avg(a.src), sum(a.src) / count(*) {HOPS} GROUP BY 1 ORDER BY 1",
    ],
)
def test_the_kernels_give_sparks_result(spark, edges, sql, monkeypatch):
    monkeypatch.delattr("cqest.backends.spark.aggregates.SparkAggregator.run_whole")
    found, expected = cqest.estimate_aggregates(sql, spark, epsilon=0), spark.sql(sql).toArrow()
    assert found.exact and found.value.schema.types == expected.schema.types
    assert repr(found.value.to_pylist()) == repr(expected.to_pylist())


def test_spark_runs_the_rest(spark, edges):
    sql = f"SELECT b.dst, avg(a.src * 0.1), count(*), count(*) {HOPS} GROUP BY 1 ORDER BY 1 DESC"
    assert cqest.estimate_aggregates(sql, spark).value.columns == spark.sql(sql).toArrow().columns
    large = "SELECT id, count(*) FROM range(200000) GROUP BY id"
    with settings(spark, {"spark.cqest.collectLimit": "1m"}), pytest.raises(cqest.LimitError, match="Limit"):
        cqest.estimate_aggregates(large, spark)


def test_estimates_hold_the_truth(spark):
    spark.sql("SELECT id % 400 AS src, id DIV 400 AS dst FROM range(160000)").createOrReplaceTempView("pair")
    sql = (
        "SELECT a.src % 2 AS k, floor(count(*) / sum(a.src % 2 + 1)) AS ratio, count(*) AS n "
        "FROM pair a, pair b, pair c, pair d WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src "
        "AND d.dst = a.src AND a.src <> c.src AND b.src <> d.src GROUP BY 1 ORDER BY n * (k + 1) DESC LIMIT 1"
    )
    found = cqest.estimate_aggregates(sql, spark, seed=1, timeout=30)
    (low,), (high,) = found.low.to_pylist(), found.high.to_pylist()
    assert not found.exact and low["k"] == 1
    assert low["n"] <= 200 * 400 * 399**2 <= high["n"] and low["ratio"] <= 0 <= high["ratio"]


def test_a_sum_does_not_wrap(spark, edges):
    sql = f"SELECT sum(a.src + 4000000000000000000) {HOPS}"
    with (
        settings(spark, {"spark.sql.ansi.enabled": False}),
        pytest.raises(cqest.QueryError, match="overflow"),
    ):
        cqest.estimate_aggregates(sql, spark)
