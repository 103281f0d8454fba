"""Count with many seeds and report how often epsilon is missed; then measure how uniform the samples are."""

from __future__ import annotations

import argparse
import multiprocessing
import os
import sys
import time
from concurrent.futures import Executor, ProcessPoolExecutor
from pathlib import Path

from benchmarks.guarantee import trials
from benchmarks.guarantee.cases import Subject, adversaries, real_queries
from benchmarks.guarantee.scores import COUNT_HEADERS, SAMPLE_HEADERS, score_counts, score_samples
from benchmarks.speed.joins import is_count, parse
from benchmarks.tables import table
from cqest import Estimate

METHODS = ("walk", "fpras", "auto")
VARIANTS = {method: {"method": method} for method in METHODS} | {
    "fpras, empirical": {"method": "fpras", "bounds": "empirical"}
}
PILOT_SEEDS = 10
ROUND_SEEDS = 50


def parse_options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.guarantee", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, metavar="DATA")
    add("--seeds", type=int, default=1000, help="for each query and method (default: %(default)s)")
    add("--epsilon", type=float, default=0.2, help="default: %(default)s")
    add("--delta", type=float, default=0.1, help="default: %(default)s")
    add("--minutes", type=float, help="start no more seeds after this; the table says how many ran")
    add("--only", nargs="+", default=[""], metavar="TEXT", help="queries whose name holds one of these")
    add("--variants", nargs="+", choices=VARIANTS, default=VARIANTS, help="of the counts (default: all)")
    add("--no-samples", action="store_true", help="counts only")
    options = parser.parse_args(arguments)
    if not options.data.is_dir():
        parser.error(f"{options.data} is not a folder")
    if options.seeds < 1 or not (0 < options.epsilon < 1 and 0 < options.delta < 1):
        parser.error("--seeds must be at least 1, and --epsilon and --delta between 0 and 1")
    return options


def run_counts(
    pool: Executor, subjects: list[Subject], options: argparse.Namespace, start: float
) -> dict[tuple[Subject, str], list[Estimate]]:
    """All cells advance together, and one that is always exact stops after the first few."""
    names = [name for name in VARIANTS if name in options.variants]
    results: dict[tuple[Subject, str], list[Estimate]] = {
        (s, name): [] for s in subjects for name in names if VARIANTS[name]["method"] in s.methods
    }
    accuracy = {"epsilon": options.epsilon, "delta": options.delta}
    done = 0
    while done < options.seeds:
        seeds = range(done, min(options.seeds, done + (ROUND_SEEDS if done else PILOT_SEEDS)))
        jobs = {
            (subject, name): pool.submit(
                trials.estimates, subject, seeds[:: subject.stride], VARIANTS[name] | accuracy
            )
            for (subject, name), so_far in results.items()
            if not (so_far and all(result.exact for result in so_far))
        }
        for cell, job in jobs.items():
            results[cell] += job.result()
        done, elapsed = seeds.stop, time.monotonic() - start
        print(f"{done} of {options.seeds} seeds after {elapsed:.0f} s", file=sys.stderr)
        if options.minutes is not None and elapsed > 60 * options.minutes:
            break
    return results


def main(arguments: list[str] | None = None) -> int:
    options = parse_options(arguments)
    subjects = [
        s for s in adversaries() + real_queries(options.data) if any(t in s.label for t in options.only)
    ]
    if not subjects:
        sys.exit("--only matches no query")
    start = time.monotonic()
    pool = ProcessPoolExecutor(
        mp_context=multiprocessing.get_context("spawn"), max_workers=min(8, os.cpu_count() or 1)
    )
    try:
        truths = {subject: pool.submit(trials.true_count, subject) for subject in subjects}
        tallies = {
            subject: pool.submit(trials.tallies, subject, max(1, options.seeds // 20), METHODS)
            for subject in subjects
            if not options.no_samples
            and subject.stride == 1
            and subject.methods == METHODS
            and not is_count(parse(subject.sql))
        }
        counts = run_counts(pool, subjects, options, start)
        count_rows, sample_rows, faults = [], [], []
        for (subject, name), results in counts.items():
            cells, found = score_counts(results, truths[subject].result(), proven=name in METHODS)
            count_rows.append([subject.label, name, *cells])
            faults += [f"- **Fault** in {subject.label}, {name}: {fault}" for fault in found]
        for subject, job in tallies.items():
            for name, tally in job.result().items():
                cells, found = score_samples(tally, exactly_uniform=name != "fpras")
                sample_rows.append([subject.label, name, *cells])
                faults += [f"- **Fault** in {subject.label}, {name}: {f}" for f in found if name in METHODS]
    finally:
        pool.shutdown(cancel_futures=True)

    print(f"## Counts at ε = {options.epsilon:g}, δ = {options.delta:g}\n")
    print(table(["Query", "Method", *COUNT_HEADERS], count_rows))
    print(f'\n"Sampled" counts seeds that were not exact. A method that is exact {PILOT_SEEDS} times stops.')
    print(f"\n## Samples\n\n{table(['Query', 'Method', *SAMPLE_HEADERS], sample_rows)}\n")
    print(f"The distance is total variation over {trials.GROUPS} equal groups of answers, by witnesses.")
    print("\n".join(["", *faults]))
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
