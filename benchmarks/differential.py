"""Compares counts and whole sets of answers with DuckDB's, on seeded random queries over awkward data.

python -m benchmarks.differential --queries 20000
"""

from __future__ import annotations

import argparse
import itertools
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import nullcontext

from benchmarks.workloads import connect
from tests.backends.in_engine.forcing import every_rank_tried
from tests.forced_routes import ROUTES, forced
from tests.index.differential import index_outcomes
from tests.sql.differential import QUERIES_PER_DATABASE, Outcome, outcomes


def _outcomes_from(first_seed: int, on_index: bool) -> Iterator[Outcome]:
    """Each set of tables has its own database, as a query can crash DuckDB, which then refuses all others."""
    for _, seeds in itertools.groupby(itertools.count(first_seed), lambda seed: seed // QUERIES_PER_DATABASE):
        with connect(threads=1) as conn:
            yield from (index_outcomes if on_index else outcomes)(conn, seeds)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--queries", type=int, default=20_000, help="how many queries to compare")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--in-engine", action="store_true", help="as if no keys fitted in memory")
    parser.add_argument("--route", choices=ROUTES, help="force this way to share the work with DuckDB")
    parser.add_argument("--index", action="store_true", help="through an index, and again with new constants")
    arguments = parser.parse_args()
    tally: Counter[str] = Counter()
    route = forced(arguments.route) if arguments.route else nullcontext()
    with route, every_rank_tried() if arguments.in_engine else nullcontext():
        for outcome in _outcomes_from(arguments.first_seed, arguments.index):
            tally[outcome.verdict] += 1
            tally["with answers"] += outcome.answers > 0
            if outcome.verdict in ("different", "optimizer"):
                print(
                    f"seed {outcome.seed}, {outcome.verdict}: {outcome.detail}\n  {outcome.sql}", flush=True
                )
            compared = tally["same"] + tally["different"] + tally["optimizer"]
            if outcome.seed % 1_000 == 999:
                print(f"{compared:,} compared, up to seed {outcome.seed}", file=sys.stderr, flush=True)
            if compared == arguments.queries:
                break
    print(f"{arguments.queries:,} queries compared, up to seed {outcome.seed}")
    print(f"  {tally['same']:,} the same ({tally['with answers']:,} have answers)")
    print(f"  {tally['optimizer']:,} the same only with DuckDB's optimizer off")
    print(f"  {tally['different']:,} different")
    print(f"{tally['skipped']:,} more were left out, as DuckDB refused them or they had too many answers")
    return 1 if tally["different"] else 0


if __name__ == "__main__":
    sys.exit(main())
