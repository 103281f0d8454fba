"""The stages and shuffled bytes of counts that stay in the cluster, on skewed graphs of growing size.

python -m benchmarks.spark.shuffles --millions 1 10 50
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from collections import Counter, defaultdict
from pathlib import Path

import pyarrow.parquet as pq

import cqest
from benchmarks.spark.events import events, log_settings
from benchmarks.spark.speed import SETTINGS
from benchmarks.workloads import path
from datasets.graph import edge_blocks
from tests.spark import local

QUERIES = {"paths3": f"SELECT count(*) {path(3)}", "hops2": f"SELECT DISTINCT e1.src, e2.dst {path(2)}"}
_METRICS = {
    "internal.metrics.shuffle.write.bytesWritten": "shuffled",
    "internal.metrics.resultSize": "results",
}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=float, nargs="+", default=[1, 10, 50])
    parser.add_argument("--queries", nargs="+", choices=QUERIES, default=list(QUERIES))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        # A broadcast would hide bytes that a graph too large for one has to shuffle.
        options = (
            SETTINGS
            | local.IN_CLUSTER
            | {"spark.sql.autoBroadcastJoinThreshold": "-1", "spark.network.timeout": "600s"}
        )
        with local.start(folder, **options, **log_settings(folder)) as spark:
            for millions in arguments.millions:
                (files := folder / f"graph{millions:g}").mkdir()
                for number, block in enumerate(edge_blocks(round(millions * 1e6))):
                    pq.write_table(block, files / f"{number}.parquet")
                spark.read.parquet(str(files)).createOrReplaceTempView("edge")
                for name in arguments.queries:
                    spark.sparkContext.setJobGroup(label := f"{name} at {millions:g} million", "")
                    found = cqest.estimate_cardinality(
                        QUERIES[name], spark, seed=0, timeout=None, progress=False
                    )
                    print(f"{label}: {found.value:,} by {found.method}", file=sys.stderr, flush=True)
                spark.sparkContext.setJobGroup("", "")
        for label, own in _totals(folder).items():
            shuffled, results = own["shuffled"] / 1e6, own["results"] / 1e6
            print(f"{label:22}{own['stages']:4} stages {shuffled:9,.1f} MB shuffled {results:5.1f} MB back")
    return 0


def _totals(folder: Path) -> dict[str, Counter[str]]:
    labels, totals = {}, defaultdict[str, Counter[str]](Counter)
    for event in events(folder):
        if event["Event"] == "SparkListenerJobStart":
            labels |= dict.fromkeys(event["Stage IDs"], event["Properties"].get("spark.jobGroup.id", ""))
        elif event["Event"] == "SparkListenerStageCompleted":
            own = totals[labels[event["Stage Info"]["Stage ID"]]]
            own["stages"] += 1
            for metric in event["Stage Info"]["Accumulables"]:
                if metric["Name"] in _METRICS:
                    own[_METRICS[metric["Name"]]] += int(metric["Value"])
    totals.pop("", None)
    return totals


if __name__ == "__main__":
    sys.exit(main())
