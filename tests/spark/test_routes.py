"""The driver's kernels and the cluster's jobs give the same results, with the same guarantee."""

from collections import Counter
from unittest.mock import patch

import pytest
from scipy.stats import chisquare

import cqest
from tests.backends.in_engine.forcing import every_rank_tried
from tests.spark.local import IN_CLUSTER, settings

HOPS = "FROM edge a JOIN edge b ON a.dst = b.src"


def hops(edges):
    return [(x, z) for x, y in edges for middle, z in edges if y == middle]


def test_a_walk_holds_the_truth(spark, edges, route):
    found = cqest.estimate_cardinality(f"SELECT DISTINCT a.src, b.dst {HOPS}", spark, method="walk", seed=1)
    assert found.converged and found.low <= len(set(hops(edges))) <= found.high


def test_draws_are_uniform_and_ignore_the_partitions(spark, edges, route):
    sql = "SELECT a.src, b.dst FROM shuffled a JOIN shuffled b ON a.dst = b.src"
    samples, counts = [], []
    for parts, key in ((1, "src"), (3, "dst")):
        spark.table("edge").repartition(parts, key).createOrReplaceTempView("shuffled")
        with settings(spark, {"spark.sql.shuffle.partitions": parts}):
            samples.append(cqest.sample_answers(sql, spark, 3000, seed=4))
            if route == "driver":
                counts.append(
                    cqest.estimate_cardinality(
                        sql.replace("T", "T DISTINCT", 1), spark, method="walk", seed=4
                    ).value
                )
    assert samples[0] == samples[1] and counts[:1] == counts[1:]
    drawn, rows = Counter(zip(*samples[0].to_pydict().values(), strict=True)), Counter(hops(edges))
    expected = [3000 * count / rows.total() for count in rows.values()]
    assert chisquare([drawn[pair] for pair in rows], expected).pvalue > 1e-3
    assert (
        chisquare([drawn[pair] for pair in rows]).pvalue < 1e-3
    )  # Uniform over distinct pairs is another law.


@pytest.mark.parametrize("tables", [7, 14])
def test_counts_past_64_bits_do_not_wrap(spark, route, tables):
    spark.sql("SELECT id % 2 AS k FROM range(2002)").createOrReplaceTempView("many")
    sql = "SELECT count(*) FROM many t0" + "".join(f" JOIN many t{i} USING (k)" for i in range(1, tables))
    with settings(spark, {"spark.sql.ansi.enabled": False}):
        assert cqest.estimate_cardinality(sql, spark).value == 2 * 1001**tables


def test_subplans(spark, edges, route):
    found = cqest.estimate_subplans(f"SELECT * {HOPS}", spark)
    assert {"".join(sorted(names)): e.value for names, e in found.items()} == {
        "a": 30,
        "b": 30,
        "ab": len(hops(edges)),
    }


def test_subplans_with_a_condition_that_only_spark_can_test(spark, edges):
    found = cqest.estimate_subplans(f"SELECT * {HOPS} WHERE (a.src + b.dst) % 2 = 0", spark, epsilon=0)
    assert found[frozenset("ab")].value == sum((x + z) % 2 == 0 for x, z in hops(edges))


def test_a_view_with_a_join_does_not_stop_the_walk(spark, edges):
    spark.sql(f"SELECT a.src, b.dst {HOPS}").createOrReplaceTempView("hop")
    sql = "SELECT DISTINCT a.src, b.dst FROM hop a JOIN hop b ON a.dst = b.src"
    with every_rank_tried() as used:
        assert cqest.estimate_cardinality(sql, spark, epsilon=0).value == len(set(hops(hops(edges))))
    assert used == {"walk": 1}


def test_explain_names_the_route(spark, edges, route):
    plan = cqest.explain(f"SELECT * {HOPS}", spark)
    assert ("stays inside Spark" in plan.reason) == (route == "cluster")
    assert "DuckDB" not in str(plan)


def test_no_more_than_the_limit_is_collected(spark):
    from cqest.backends.spark.client import Client

    spark.sql("SELECT id % 5 AS k, repeat('x', 99) || id % 9 AS s FROM range(900)").createOrReplaceTempView(
        "wide"
    )
    sizes, table = [], Client.table

    def measured(*arguments):
        sizes.append((found := table(*arguments)).nbytes)
        return found

    join = "FROM wide a JOIN wide b USING (s)"
    with settings(spark, {"spark.cqest.collectLimit": "20k"}), patch.object(Client, "table", measured):
        assert cqest.estimate_cardinality(f"SELECT * {join}", spark).value == 9 * 100**2
        assert sizes == []
        # Without their repeats the keys fit.
        assert cqest.estimate_cardinality(f"SELECT DISTINCT a.k, b.k {join}", spark, epsilon=0).value == 25
        assert 0 < sum(sizes) <= 20 << 10
    with settings(spark, {"spark.cqest.collectLimit": "lots"}), pytest.raises(ValueError, match="256m"):
        cqest.estimate_cardinality(f"SELECT * {join}", spark)


def test_spark_runs_a_join_on_a_foreign_key(spark):
    spark.sql("SELECT id, id % 50 AS kind FROM range(1000)").createOrReplaceTempView("item")
    spark.sql("SELECT id % 1000 AS item FROM range(420000)").createOrReplaceTempView("sale")
    sql = "SELECT * FROM sale JOIN item ON item = id WHERE kind = 3"
    assert cqest.estimate_cardinality(sql, spark).value == 8400
    assert cqest.explain(sql, spark).reason == "Spark counts the answers itself"


def test_a_prepared_query_outlives_its_tables(spark, edges):
    spark.table("edge").createOrReplaceTempView("gone")
    sql = "SELECT a.src + b.dst AS total FROM gone a JOIN gone b ON a.dst = b.src"
    prepared = cqest.prepare(sql, spark)
    with settings(spark, IN_CLUSTER), pytest.raises(cqest.LimitError, match="collectLimit"):
        cqest.prepare(sql, spark)
    spark.catalog.dropTempView("gone")
    drawn = prepared.sample(1000, replace=False)["total"].to_pylist()
    assert sorted(drawn) == sorted(map(sum, hops(edges)))
