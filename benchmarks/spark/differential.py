"""Compares counts and whole sets of answers with Spark's own, on seeded random queries over awkward data.

python -m benchmarks.spark.differential --minutes 5 --route cluster
"""

from __future__ import annotations

import argparse
import math
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from tests.spark import local
from tests.spark.oracle import outcomes


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=500, help="Spark refuses about a third of the queries")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--route", choices=("driver", "cluster"), default="driver")
    parser.add_argument("--minutes", type=float, default=math.inf, help="ends the run early")
    arguments = parser.parse_args()
    deadline = time.monotonic() + 60 * arguments.minutes
    seeds, tally = range(arguments.first_seed, arguments.first_seed + arguments.seeds), Counter[str]()
    with tempfile.TemporaryDirectory() as scratch, local.start(Path(scratch), **local.QUICK) as spark:
        for seed, sql, verdict, detail in outcomes(spark, seeds, [arguments.route]):
            tally[verdict] += 1
            if verdict == "different":
                print(f"seed {seed}: {detail}\n  {sql}", flush=True)
            if time.monotonic() > deadline:
                break
    print(f"{tally['same']:,} the same, {tally['different']:,} different, {tally['skipped']:,} left out")
    return 1 if tally["different"] else 0


if __name__ == "__main__":
    sys.exit(main())
