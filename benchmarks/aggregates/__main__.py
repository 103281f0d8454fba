"""Benchmarks of `estimate_aggregates`. A wrong result gives status 1."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

from benchmarks import workloads
from benchmarks.aggregates import coverage, speed
from tests.aggregates import generator


def differential(options: argparse.Namespace) -> int:
    """Every other query is made to estimate, with a delta at which a miss is a fault."""
    conn, wrong, estimated = workloads.connect(threads=1), 0, 0
    with generator.whole_runs() as whole:
        for seed in range(options.first, options.first + options.seeds):
            if seed % 10 == 0 or seed == options.first:
                generator.create_tables(conn, seed // 10)
            sql, keys, is_ordered = generator.query(seed)
            with generator.estimating() if seed % 2 else nullcontext():
                fault, found = generator.difference(
                    conn, sql, keys, is_ordered, seed=seed, epsilon=0.3, delta=1e-6, timeout=None
                )
            estimated += bool(found and not found.exact)
            if fault:
                wrong += 1
                print(f"seed {seed}: {fault}\n  {sql}", flush=True)
    print(f"{options.seeds:,} queries: {wrong} wrong, {estimated:,} estimated, {len(whole):,} run by DuckDB")
    return wrong


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.aggregates", description=__doc__)
    commands = parser.add_subparsers(required=True)
    for races in (speed.workload, speed.reach, speed.tpch):
        timed = commands.add_parser(races.__name__)
        timed.add_argument("data", type=Path)
        timed.add_argument("--generated", type=Path, default=Path("build/data"), help="holds tpch_sf1")
        timed.add_argument("--only", nargs="+", help="parts of the queries' names")
        timed.add_argument("--cap", type=float, default=20, help="seconds after which DuckDB is stopped")
        timed.add_argument("--patience", type=float, default=1, help="seconds for repeating a call")
        timed.add_argument(
            "--unseen", action=argparse.BooleanOptionalAction, default=True, help="a new text each call"
        )
        timed.set_defaults(run=lambda options, races=races: speed.run(races(options), options))
    covered, compared = commands.add_parser("coverage"), commands.add_parser("differential")
    for seeded, run in ((covered, coverage.run), (compared, differential)):
        seeded.add_argument("--seeds", type=int, default=1000)
        seeded.set_defaults(run=run)
    covered.add_argument("--only", nargs="+", help="parts of the cases' names")
    covered.add_argument("--epsilon", type=float, default=0.2)
    covered.add_argument("--delta", type=float, default=0.1)
    compared.add_argument("--first", type=int, default=0, help="the first seed")
    options = parser.parse_args(arguments)
    return int(bool(options.run(options)))


if __name__ == "__main__":
    sys.exit(main())
