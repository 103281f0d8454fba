"""The FPRAS is polynomial: its time against the length of chains that are ambiguous in every way.

    python -m benchmarks.polynomial [--chain hopeless] [--lengths 30 60 100] [--trees 61] [--yeast FOLDER]

Both chains spell words along the paths through a table of steps, and have exponentially many sets of states.

- `pairs`: the words over 8 letters in which, for some i, letters i and i + n/2 are both 0 or both 1. Each
  has at least 2^n runs, as every step also picks a bit that nothing reads. The label domains multiply
  to about 2^n times the count, as each label repeats the last letter's parity.
- `hopeless`: most answers have few runs, a few have 24^n, and others inflate the label domains. No walk
  that is steered by upper bounds finishes this.

The exit status is 1 if a count does not converge, or its interval misses the truth.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from pathlib import Path

import duckdb

import cqest
from benchmarks.automata import LANGUAGES
from benchmarks.workloads import connect, label_words

LETTERS = 8
MARKED = 2

# A phase is -1 before the pair, -2 after it, and in between k × its letter + the letters skipped so far.
_STEPS = """
CREATE OR REPLACE TABLE step AS
WITH letters AS (FROM range($letters) t(letter)),
waits AS (SELECT $k * mark + skipped AS phase, * FROM range($marked) a(mark), range($k) b(skipped)),
moves(phase, letter, next) AS (
    SELECT phase, letter, phase FROM letters, (VALUES (-1), (-2)) t(phase)
    UNION ALL SELECT -1, mark, phase FROM waits WHERE skipped = 0
    UNION ALL SELECT phase, letter, phase + 1 FROM letters, waits WHERE skipped < $k - 1
    UNION ALL SELECT phase, mark, -2 FROM waits WHERE skipped = $k - 1
)
SELECT 4 * (phase + 2) + 2 * parity + bit AS src, 2 * letter + parity AS label,
       4 * (next + 2) + 2 * (letter % 2) + next_bit AS dst
FROM moves, range(2) a(parity), range(2) b(bit), range(2) c(next_bit)
"""


def build_chain(conn: duckdb.DuckDBPyConnection, length: int) -> tuple[str, int]:
    """Create the table for an even length. Returns the query and its count."""
    conn.execute(_STEPS, {"letters": LETTERS, "marked": MARKED, "k": length // 2})
    sql = _words(length, f"s0.src = 4 AND s{length - 1}.dst < 4")
    return sql, LETTERS**length - (LETTERS**2 - MARKED) ** (length // 2)


def build_hopeless_chain(conn: duckdb.DuckDBPyConnection, length: int) -> tuple[str, int]:
    """Create the table for an even length. Returns the query and its count."""
    gap = length // 2
    # Words over 4 letters with two 0s `gap` apart, then a clique, then loops with letters of their own.
    rows = [(s, a, s) for s in (0, gap + 1) for a in range(4)] + [(0, 0, 1), (gap, 0, gap + 1)]
    rows += [(s, a, s + 1) for s in range(1, gap) for a in range(4)]
    rows += [(1000 + i, 4 + a, 1000 + j) for i in range(24) for j in range(24) for a in range(3)]
    rows += [(2000 + j, 10 + 3 * j + a, 2000 + j) for j in range(40) for a in range(3)]
    conn.execute(
        "CREATE OR REPLACE TABLE step AS SELECT unnest(?) AS src, unnest(?) AS label, unnest(?) AS dst",
        [list(column) for column in zip(*rows, strict=True)],
    )
    ends = f"(s0.src = 0 OR s0.src >= 1000) AND s{length - 1}.dst > {gap}"
    return _words(length, ends), 4**length - 15**gap + 41 * 3**length


def _words(length: int, ends: str) -> str:
    labels = ", ".join(f"s{i}.label AS label{i}" for i in range(length))
    joins = " ".join(f"JOIN step s{i} ON s{i}.src = s{i - 1}.dst" for i in range(1, length))
    return f"SELECT DISTINCT {labels} FROM step s0 {joins} WHERE {ends}"


CHAINS = {"pairs": build_chain, "hopeless": build_hopeless_chain}


def subjects(
    arguments: argparse.Namespace,
) -> Iterator[tuple[str, Callable[..., cqest.Estimate], int | None]]:
    """Each one's name, its counting function, and its true count if that is known."""
    for length in arguments.lengths:
        conn = connect()
        sql, count = CHAINS[arguments.chain](conn, length)
        yield f"{arguments.chain}, {length} tables", partial(cqest.estimate_cardinality, sql, conn), count
    for name in ("Trees, leaves", "Trees, spines") if arguments.trees else ():
        automaton, count = LANGUAGES[name][0](arguments.trees)
        yield f"{name.lower()}, {arguments.trees} nodes", partial(automaton.count, arguments.trees), count
    if arguments.yeast:
        words = partial(cqest.estimate_cardinality, label_words(12), connect(arguments.yeast))
        yield "yeast/label_words12", words, None


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--chain", choices=CHAINS, default="hopeless")
    parser.add_argument("--lengths", type=int, nargs="*", default=[30, 60, 100])
    parser.add_argument(
        "--trees", type=int, metavar="NODES", help="also count ambiguous trees of this odd size"
    )
    parser.add_argument("--yeast", type=Path, metavar="FOLDER", help="also count that graph's label words")
    parser.add_argument("--methods", nargs="+", default=["auto", "fpras"])
    parser.add_argument("--epsilon", type=float, default=0.05)
    parser.add_argument("--timeout", type=float, default=60)
    arguments = parser.parse_args()
    if any(length < 2 or length % 2 for length in arguments.lengths):
        parser.error("lengths must be even, and at least 2")
    if arguments.trees is not None and (arguments.trees < 1 or arguments.trees % 2 == 0):
        parser.error("--trees must be odd and positive")
    if arguments.yeast and not arguments.yeast.is_dir():
        parser.error(f"{arguments.yeast} is not a folder")
    LANGUAGES["Trees, leaves"][0](33)[0].count(33, method="fpras", epsilon=0.5)  # Loads the kernels.
    print("| Input | Count | Asked | Ran | Converged | Error | In interval | Seconds | CPU seconds |")
    print("|---|---|---|---|---|---|---|---|---|")
    faults = 0
    for name, count, truth in subjects(arguments):
        for method in arguments.methods:
            cpu = time.process_time()
            result = count(epsilon=arguments.epsilon, seed=1, method=method, timeout=arguments.timeout)
            held = truth is None or result.low <= truth <= result.high
            error = f"{result.value / truth - 1:+.2%} | {held}" if truth else "– | –"
            faults += not (held and result.converged)
            print(
                f"| {name} | {Decimal(truth or result.value):.2e} | {method} "
                f"| {result.method}{' (exact)' * result.exact} | {result.converged} | {error} "
                f"| {result.seconds:.1f} | {time.process_time() - cpu:.1f} |",
                flush=True,
            )
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
