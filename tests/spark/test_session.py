"""What a call refuses, cancels and leaves behind."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import cqest
from tests.spark.local import IN_CLUSTER, settings

ENDLESS = "SELECT * FROM range(0, 1000000000000000, 1, 1) WHERE xxhash64(id) = 0"


def test_nothing_imports_pyspark_without_a_session():
    program = "import sys, cqest; cqest.estimate_cardinality('SELECT 1'); sys.exit('pyspark' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize(
    "sql",
    [
        "DROP VIEW edge",
        "SELECT 1; DROP VIEW edge",
        "SET spark.cqest.touched = 1",
        "WITH e AS (SELECT 1) INSERT INTO edge SELECT 1, 1",
        "FROM edge INSERT INTO edge SELECT 1, 1",
        "SELECT 1) UNION (SELECT 2",
        "SELECT TRANSFORM (src) USING 'cat' FROM edge",
        "SELECT nothing FROM edge",
        "SELECT 'open",
        "",
    ],
)
def test_anything_but_one_query_is_refused(spark, edges, sql):
    with pytest.raises(cqest.QueryError):
        cqest.estimate_cardinality(sql, spark)
    assert spark.catalog.tableExists("edge") and spark.conf.get("spark.cqest.touched", None) is None


@pytest.mark.parametrize(
    "part", ["SELECT src FROM edge WHERE rand(1) < 0.5", "FROM edge TABLESAMPLE (50 PERCENT)"]
)
def test_a_query_without_a_fixed_answer_is_refused_even_in_a_view(spark, edges, part):
    spark.sql(part).createOrReplaceTempView("loose")
    with pytest.raises(cqest.UnsupportedError, match="no fixed answer"):
        cqest.sample_answers("SELECT * FROM loose JOIN edge USING (src)", spark)


def running(spark):
    tracker = spark.sparkContext.statusTracker()
    return set(tracker.getActiveJobsIds())


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("how", ["timeout", "ctrl-c"])
def test_only_its_own_jobs_are_cancelled(spark, how):
    def other_job():
        spark.sparkContext.setJobGroup("other", "", interruptOnCancel=True)
        spark.sql(ENDLESS).count()

    def press_ctrl_c():
        eventually(lambda: len(running(spark)) == 2)
        os.kill(os.getpid(), signal.SIGINT)

    handler = signal.getsignal(signal.SIGINT)
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(other_job)
        try:
            eventually(lambda: running(spark))
            others = running(spark)
            if how == "ctrl-c":
                threading.Thread(target=press_ctrl_c).start()
            with pytest.raises(cqest.LimitError if how == "timeout" else KeyboardInterrupt):
                cqest.estimate_cardinality(ENDLESS, spark, timeout=2 if how == "timeout" else None)
            eventually(lambda: running(spark) == others)
            assert not other.done()
        finally:
            spark.sparkContext.cancelJobGroup("other")
    assert signal.getsignal(signal.SIGINT) is handler


def test_nothing_is_left_behind(spark, edges):
    def state():
        cached = not spark._jsparkSession.sharedState().cacheManager().isEmpty()
        return spark.sql("SHOW VIEWS").collect(), spark.conf.getAll, spark.sparkContext.getJobTags(), cached

    def stop_in_mid_draw(client, statement, part):
        assert state()[0] != before[0] and state()[-1]
        raise KeyboardInterrupt

    with settings(spark, IN_CLUSTER), pytest.MonkeyPatch.context() as patch:
        before = state()
        assert cqest.sample_answers("SELECT * FROM edge", spark, 5).num_rows == 5
        assert state() == before
        patch.setattr("cqest.backends.spark.client.Client.table", stop_in_mid_draw)
        with pytest.raises(KeyboardInterrupt):
            cqest.sample_answers("SELECT * FROM edge", spark, 5)
        assert state() == before


CONNECT = """
import sys, cqest, pytest
from pyspark.sql import SparkSession

spark = SparkSession.builder.remote(f"sc://127.0.0.1:{sys.argv[1]}").getOrCreate()
spark.sql("SELECT id % 7 AS src, id * id % 11 AS dst FROM range(30)").createTempView("edge")
sql = "SELECT a.src + b.dst AS total FROM edge a JOIN edge b ON a.dst = b.src WHERE a.src < :most"
rows = sorted(row.total for row in spark.sql(sql, {"most": 5}).collect())
for limit in ("1m", "0"):
    spark.conf.set("spark.cqest.collectLimit", limit)
    drawn = cqest.sample_answers(sql, spark, 1000, params={"most": 5}, replace=False, timeout=None)
    assert sorted(drawn["total"].to_pylist()) == rows
with pytest.raises(cqest.QueryError, match="UNRESOLVED_COLUMN"):
    cqest.explain("SELECT nothing FROM edge", spark)
with pytest.raises(cqest.LimitError):
    cqest.estimate_cardinality(sys.argv[2], spark, timeout=2)
assert [view.viewName for view in spark.sql("SHOW VIEWS").collect()] == ["edge"]
"""


def test_spark_connect(spark, port):
    ran = subprocess.run([sys.executable, "-c", CONNECT, str(port), ENDLESS], capture_output=True, text=True)
    assert (ran.returncode, ran.stderr[-2000:] * ran.returncode) == (0, "")
    eventually(lambda: not running(spark))
