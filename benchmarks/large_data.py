"""Counts and samples paths in a graph whose keys do not fit in memory, each case in a process of its own.

python -m benchmarks.large_data FOLDER --edges 100000000 --memory-limit 500MB
"""

from __future__ import annotations

import argparse
import resource
import subprocess
import sys
import time
from pathlib import Path

import duckdb

import cqest

EDGES_A_VERTEX = 10
SAMPLES = 1000
PATHS = "SELECT a.src, b.src AS second, c.src AS third, c.dst FROM {0} a, {0} b, {0} c "
PATHS += "WHERE a.dst = b.src AND b.dst = c.src"
ENDS = "SELECT DISTINCT a.src, b.dst FROM {0} a JOIN {0} b ON a.dst = b.src"
CASES = ("count-paths", "count-ends", "sample-paths", "sample-ends")


def connect(folder: Path, memory_limit: str) -> duckdb.DuckDBPyConnection:
    settings = {"memory_limit": memory_limit, "temp_directory": str(folder / "spill")}
    return duckdb.connect(config={"autoinstall_known_extensions": False, **settings})


def write_graph(path: Path, edges: int) -> None:
    """Each end is the square of a uniform number, so a few vertices have thousands of edges each way."""
    vertices = edges // EDGES_A_VERTEX
    skewed = (f"floor({vertices} * (hash(2 * range + {end}) / 2 ** 64) ** 2)::BIGINT" for end in (0, 1))
    src, dst = (f"({vertex} * 1000003 % {vertices})::INTEGER" for vertex in skewed)
    with connect(path.parent, "1GB") as conn:
        conn.execute(f"COPY (SELECT {src} AS src, {dst} AS dst FROM range({edges})) TO ?", [str(path)])


def run_case(case: str, graph: Path, memory_limit: str) -> str:
    conn = connect(graph.parent, memory_limit)
    conn.read_parquet(str(graph)).create_view("edge")
    sql = (PATHS if case.endswith("paths") else ENDS).format("edge")
    wall, cpu = time.perf_counter(), time.process_time()
    if case.startswith("count"):
        found = cqest.estimate_cardinality(sql, conn, epsilon=0.1, seed=0, timeout=None, progress=False)
        result = f"{found.value:,}" + (" exactly" if found.exact else f" in [{found.low:,}, {found.high:,}]")
    else:
        rows = cqest.sample_answers(sql, conn, SAMPLES, seed=0, timeout=None, progress=False)
        result = f"{rows.num_rows:,} rows"
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"| {case} | {result} | {wall:.0f} | {cpu:.0f} | {peak / 1e6:,.0f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="for the graph's Parquet file, and for what DuckDB spills")
    parser.add_argument("--edges", type=int, default=100_000_000)
    parser.add_argument("--memory-limit", default="500MB")
    parser.add_argument("--case", choices=("write", *CASES), help="do only this, in this process")
    arguments = parser.parse_args()
    graph = arguments.folder / f"edges{arguments.edges}.parquet"
    if arguments.case == "write":
        arguments.folder.mkdir(parents=True, exist_ok=True)
        return write_graph(graph, arguments.edges)
    if arguments.case:
        return print(run_case(arguments.case, graph, arguments.memory_limit))
    print("| Case | Result | Seconds | CPU seconds | Peak MB |\n|---|---|---|---|---|", flush=True)
    for case in CASES if graph.exists() else ("write", *CASES):
        subprocess.run([sys.executable, "-m", __spec__.name, *sys.argv[1:], "--case", case], check=True)


if __name__ == "__main__":
    main()
