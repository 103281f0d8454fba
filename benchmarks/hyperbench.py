"""Decompose every hypergraph in DATA/hyperbench, validate each result, and compare its width."""

from __future__ import annotations

import argparse
import json
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.validator import violations
from cqest.hypertree import decompose


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hyperbench", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    path = parser.parse_args().data / "hyperbench" / "hypergraphs.jsonl"
    if not path.is_file():
        parser.error(f"{path} does not exist")

    by_width: dict[int, list[tuple[float, str, bool]]] = defaultdict(list)
    faults = []
    for line in path.read_text(encoding="utf-8").splitlines():
        graph = json.loads(line)
        edges = dict(graph["edges"])
        start = time.perf_counter()
        decomposition = decompose(edges)
        seconds = time.perf_counter() - start
        problems = violations(edges, decomposition)
        if len(edges) != len(graph["edges"]):
            problems.append("two edges have one name")
        if decomposition.width != graph["hw"]:
            problems.append(f"width {decomposition.width}, where {graph['hw']} is known")
        faults += [f"{graph['name']}: {problem}" for problem in problems]
        by_width[graph["hw"]].append((seconds, graph["name"], decomposition.optimal and not problems))

    print("| Width | Hypergraphs | Valid, equal and proved least | Total | Worst |\n|---|--:|--:|--:|---|")
    everything = [run for runs in by_width.values() for run in runs]
    for width, runs in [*sorted(by_width.items()), ("All", everything)]:
        worst, name, _ = max(runs)
        total, proved = sum(run[0] for run in runs), sum(run[2] for run in runs)
        print(f"| {width} | {len(runs)} | {proved} | {total:.2f} s | {worst:.3f} s ({name}) |")
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
