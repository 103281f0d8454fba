"""Counts on a standalone cluster of a master and two workers, and again while one worker is killed.

python -m benchmarks.spark.standalone DATA/enron

All of them are processes of this command, and listen on loopback alone.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import psutil
import pyspark

import cqest
from benchmarks.spark.events import events, log_settings
from benchmarks.spark.speed import open_tables
from benchmarks.workloads import read_cases
from tests.spark import local

_STAGES_BEFORE_THE_KILL = 6


@contextmanager
def daemon(folder: Path, name: str, *arguments: str) -> Iterator[Callable[[], None]]:
    """Yields what kills it, with its executors. A daemon always serves a status page, here on loopback."""
    home = Path(pyspark.__file__).parent
    environment = os.environ | {
        "SPARK_HOME": str(home),
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_DAEMON_MEMORY": "512m",
        "SPARK_DAEMON_JAVA_OPTS": "-Dspark.master.rest.enabled=false -Dspark.ui.killEnabled=false "
        "-Dspark.worker.timeout=600 -XX:TieredStopAtLevel=1",
    }
    command = [home / "bin" / "spark-class", f"org.apache.spark.deploy.{name}", "--host", "127.0.0.1"]
    with (folder / "daemons.log").open("a") as log:
        process = subprocess.Popen(
            [*command, "--webui-port", "0", *arguments], env=environment, stdout=log, stderr=log
        )

    def kill() -> None:
        if process.poll() is None:
            worker = psutil.Process(process.pid)
            for member in (worker, *worker.children(recursive=True)):
                with suppress(psutil.NoSuchProcess):
                    member.kill()
            process.wait()

    try:
        yield kill
    finally:
        kill()


def wait_until(condition: Callable[[], Any]) -> None:
    deadline = time.monotonic() + 600
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("the cluster is stuck")
        time.sleep(0.05)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds projections.jsonl, and its tables")
    parser.add_argument("--queries", nargs="+", default=["walks8", "hops2"], help="the last one is disturbed")
    arguments = parser.parse_args()
    cases = {case.name: case for case in read_cases(arguments.folder, "projections")}
    with ExitStack() as running:
        folder, port = Path(running.enter_context(tempfile.TemporaryDirectory())), str(local.free_port())
        master = f"spark://127.0.0.1:{port}"
        running.enter_context(daemon(folder, "master.Master", "--port", port))
        room = ("--cores", "1", "--memory", "1g", "--work-dir")
        kills = [
            running.enter_context(daemon(folder, "worker.Worker", *room, str(folder / name), master))
            for name in ("first", "second")
        ]
        options = (
            local.IN_CLUSTER | log_settings(folder) | {"spark.scheduler.minRegisteredResourcesRatio": "1"}
        )
        options |= {
            "spark.cores.max": "2",
            "spark.network.timeout": "600s",
            "spark.local.dir": str(folder),
            "spark.shuffle.io.maxRetries": "0",
        }
        with local.start(folder, master, **options) as spark, ThreadPoolExecutor(1) as pool:
            open_tables(spark, arguments.folder)
            tracker, right = spark.sparkContext.statusTracker(), True

            def count(name: str) -> tuple[int, int, int]:
                found = cqest.estimate_cardinality(
                    cases[name].sql, spark, seed=0, timeout=None, progress=False
                )
                return found.low, found.value, found.high

            for name in arguments.queries:
                low, _, high = calm = count(name)
                right &= low <= cases[name].known <= high
                print(f"{name}: {calm}; the truth is {cases[name].known}", flush=True)
            disturbed, stages = pool.submit(count, name), set[int]()
            wait_until(
                lambda: stages.update(tracker.getActiveStageIds()) or len(stages) >= _STAGES_BEFORE_THE_KILL
            )
            kills[0]()
            print(f"{name}, with a worker killed: {disturbed.result()}")
        ends = [event for event in events(folder) if event["Event"] == "SparkListenerTaskEnd"]
        lost = sum(event["Task End Reason"]["Reason"] != "Success" for event in ends)
        executors = {event["Task Info"]["Executor ID"] for event in ends}
        print(f"{len(ends)} tasks on {len(executors)} executors, of which {lost} failed and were run again")
        return 0 if right and disturbed.result() == calm and lost else 1


if __name__ == "__main__":
    sys.exit(main())
