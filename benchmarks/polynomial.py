"""The FPRAS is polynomial: its time against the length of a chain that is ambiguous in every way.

    python -m benchmarks.polynomial [--lengths 10 20 30 40 50] [--methods fpras auto]

The answers of length n = 2k are the words over 8 letters in which, for some i, letters i and i + k are both
0 or both 1. There are 8^n - 62^k of them. They are spelled by the paths through a table of steps, so that:

- each answer has at least 2^n runs, as every step also picks a bit that nothing reads;
- the label domains multiply to about 2^n times the count, as each label repeats the last letter's parity;
- the middle of the chain has at least 3^k sets of states, from either end.
"""

from __future__ import annotations

import argparse
import time

import duckdb

import cqest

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
    labels = ", ".join(f"s{i}.label AS label{i}" for i in range(length))
    joins = " ".join(f"JOIN step s{i} ON s{i}.src = s{i - 1}.dst" for i in range(1, length))
    sql = f"SELECT DISTINCT {labels} FROM step s0 {joins} WHERE s0.src = 4 AND s{length - 1}.dst < 4"
    return sql, LETTERS**length - (LETTERS**2 - MARKED) ** (length // 2)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--lengths", type=int, nargs="+", default=[10, 20, 30, 40, 50])
    parser.add_argument("--methods", nargs="+", default=["fpras", "auto"])
    parser.add_argument("--epsilon", type=float, default=0.2)
    parser.add_argument("--timeout", type=float, default=300)
    arguments = parser.parse_args()
    if any(length < 2 or length % 2 for length in arguments.lengths):
        parser.error("lengths must be even, and at least 2")
    conn = duckdb.connect(config={"autoinstall_known_extensions": False})
    print("| Atoms | Count | Asked | Ran | Converged | Error | In interval | Seconds | CPU seconds |")
    print("|---|---|---|---|---|---|---|---|---|")
    for length in arguments.lengths:
        sql, count = build_chain(conn, length)
        for method in arguments.methods:
            cpu = time.process_time()
            result = cqest.estimate_cardinality(
                sql, conn, epsilon=arguments.epsilon, seed=1, method=method, timeout=arguments.timeout
            )
            print(
                f"| {length} | {count:.2e} | {method} | {result.method}{' (exact)' * result.exact} "
                f"| {result.converged} | {result.value / count - 1:+.2%} "
                f"| {result.low <= count <= result.high} | {result.seconds:.1f} "
                f"| {time.process_time() - cpu:.1f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
