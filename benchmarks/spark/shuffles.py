"""The stages and shuffled bytes of counts that stay in the cluster, on skewed graphs of growing size.

python -m benchmarks.spark.shuffles --millions 1 10 50
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pyarrow.parquet as pq

import cqest
from benchmarks.spark.events import events, log_settings
from benchmarks.spark.speed import SETTINGS
from benchmarks.workloads import path
from datasets.graph import edge_blocks
from tests.spark import local

QUERIES = {"paths3": f"SELECT count(*) {path(3)}", "hops2": f"SELECT DISTINCT e1.src, e2.dst {path(2)}"}
# A broadcast would hide bytes that a graph too large for one has to shuffle.
_OPTIONS = {"spark.sql.autoBroadcastJoinThreshold": "-1", "spark.network.timeout": "600s"}
_METRICS = {
    "internal.metrics.shuffle.write.bytesWritten": "shuffled",
    "internal.metrics.resultSize": "results",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10, 50])
    parser.add_argument("--queries", nargs="+", choices=QUERIES, default=list(QUERIES))
    parser.add_argument("--generated", type=Path, default=Path("build/data"), help="keeps the graphs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        with local.start(folder, **SETTINGS, **local.IN_CLUSTER, **_OPTIONS, **log_settings(folder)) as spark:
            for millions in arguments.millions:
                files = graph(arguments.generated, round(millions * 1e6))
                spark.read.parquet(str(files)).createOrReplaceTempView("edge")
                for name in arguments.queries:
                    spark.sparkContext.setJobGroup(label := f"{name} at {millions:g} million", "")
                    found = cqest.estimate_cardinality(
                        QUERIES[name], spark, seed=0, timeout=None, progress=False
                    )
                    spark.sparkContext.setJobGroup("", "")
                    spark.sparkContext._jsc.sc().listenerBus().waitUntilEmpty()
                    own = _totals(folder, label)
                    print(
                        f"{label:22}{own['stages']:4} stages {own['shuffled'] / 1e6:9,.1f} MB shuffled",
                        f"{own['results'] / 1e6:5.1f} MB back  {found.value:,} by {found.method}",
                        flush=True,
                    )
    return 0


def graph(generated: Path, edges: int) -> Path:
    """A folder of Parquet files, which is written once."""
    files = generated.absolute() / f"spark_graph{edges}"
    if not files.exists():
        (unfinished := files.with_suffix(".unfinished")).mkdir(parents=True, exist_ok=True)
        for number, block in enumerate(edge_blocks(edges)):
            pq.write_table(block, unfinished / f"{number}.parquet")
        unfinished.rename(files)
    return files


def _totals(folder: Path, label: str) -> Counter[str]:
    stages, totals = set[int](), Counter[str]()
    for event in events(folder):
        if (
            event["Event"] == "SparkListenerJobStart"
            and event["Properties"].get("spark.jobGroup.id") == label
        ):
            stages.update(event["Stage IDs"])
        elif event["Event"] == "SparkListenerStageCompleted" and event["Stage Info"]["Stage ID"] in stages:
            totals["stages"] += 1
            for metric in event["Stage Info"]["Accumulables"]:
                if metric["Name"] in _METRICS:
                    totals[_METRICS[metric["Name"]]] += int(metric["Value"])
    return totals


if __name__ == "__main__":
    sys.exit(main())
