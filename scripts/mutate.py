"""Break the guarantee in one way after another, and show that a quick test fails on each.

    python scripts/mutate.py [TEXT ...]

TEXT picks the mutations whose names hold it. They are made in a temporary copy of the checkout, with the
Python that runs this script. The exit status is 1 if a mutation goes unnoticed, or no longer applies.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
TESTS_FAILED = 1


class Mutation(NamedTuple):
    """In `path` under cqest/, `old` becomes `new`. `test` is a file under tests/ and part of a name."""

    name: str
    path: str
    old: str
    new: str
    test: tuple[str, str]


INTERVALS, STEERED = "counting/intervals.py", "counting/race/steered.py"
DELTA = ("counting/test_steered.py", "spend_delta")
LEMMA_1 = ("counting/fpras/test_steering.py", "lemma_1 and sizes")
UNIONS = "execution/test_against_brute_force.py"
ROUNDING = ("counting/test_race.py", "rounding")

MUTATIONS = [
    Mutation(
        "threshold halved",
        INTERVALS,
        "return math.log(2 / share) - math.log(delta)",
        "return (math.log(2 / share) - math.log(delta)) / 2",
        ("counting/test_intervals.py", "equal_trials"),
    ),
    Mutation(
        "threshold of one side only",
        INTERVALS,
        "math.log(2 / share)",
        "math.log(1 / share)",
        ("counting/test_intervals.py", "supermartingale"),
    ),
    Mutation(
        "threshold: the bets' penalty halved",
        INTERVALS,
        "size**2 * curvature * squares",
        "size**2 * curvature * squares / 2",
        ("counting/test_intervals.py", "supermartingale"),
    ),
    Mutation(
        "threshold of the audits halved",
        INTERVALS,
        "self.evidence(middle, low) >= self.threshold",
        "self.evidence(middle, low) >= self.threshold / 2",
        ("counting/test_intervals.py", "missed_share"),
    ),
    Mutation(
        "threshold: the upper end forgets the missed share",
        INTERVALS,
        "covered.high(0) / (1 - share)",
        "covered.high(0)",
        ("counting/test_intervals.py", "upper_end"),
    ),
    Mutation(
        "delta not split between the methods",
        "counting/race/counts.py",
        'racing = options.method == "auto"',
        "racing = False",
        DELTA,
    ),
    Mutation("delta not split among the sketches", STEERED, ") / _GROWTH**self.sketches", ")", DELTA),
    Mutation("delta not split between trials and audits", STEERED, "2 * share / 3", "share", DELTA),
    Mutation(
        "delta of a sample doubled",
        "counting/race/samples.py",
        "_FPRAS_DELTA, 1.0, True",
        "2 * _FPRAS_DELTA, 1.0, True",
        ("counting/test_steered.py", "sample_waits"),
    ),
    Mutation(
        "distance of a sample doubled",
        "counting/race/samples.py",
        "self.missed_share() > _FPRAS_DISTANCE",
        "self.missed_share() > 2 * _FPRAS_DISTANCE",
        ("counting/test_steered.py", "sample_waits"),
    ),
    Mutation(
        "alpha of an audit halved",
        STEERED,
        "sketch.audit, alpha,",
        "sketch.audit, alpha / 2,",
        ("counting/test_steered.py", "its_own_alpha"),
    ),
    Mutation(
        "alpha of each node halved",
        "counting/fpras/sketcher.py",
        "self.nodes * math.log1p(1 / alpha)",
        "self.nodes * math.log1p(2 / alpha)",
        ("counting/fpras/test_theorem.py", "share_no_more_variance"),
    ),
    Mutation(
        "alpha of the draws halved",
        "counting/fpras/step.py",
        "draws = math.ceil(alpha * total)",
        "draws = math.ceil(alpha * total / 2)",
        ("counting/fpras/test_theorem.py", "scale_over_alpha"),
    ),
    Mutation(
        "alpha of the thinning halved",
        "counting/fpras/step.py",
        "math.log(alpha) + layer.log_weights",
        "math.log(alpha / 2) + layer.log_weights",
        ("counting/fpras/test_theorem.py", "scale_over_alpha"),
    ),
    Mutation(
        "floor: the sum of the rows, not the largest",
        "counting/fpras/step.py",
        "np.maximum.reduceat",
        "np.logaddexp.reduceat",
        ("counting/fpras/test_theorem.py", "scale_over_alpha"),
    ),
    Mutation(
        "Karp-Luby: the walk keeps an earlier branch's answers",
        "execution/union.py",
        "places[~taken], work + testing",
        "places, work + testing",
        (UNIONS, "one_over_u"),
    ),
    Mutation(
        "Karp-Luby: the FPRAS keeps an earlier branch's answers",
        "execution/union.py",
        "if not part.earlier or found.answers is None",
        "if True or found.answers is None",
        (UNIONS, "add_up_to_the_count"),
    ),
    Mutation(
        "Karp-Luby: a candidate's rows are not counted",
        "counting/fpras/choices.py",
        "total += 1 / witnesses",
        "total += 1",
        LEMMA_1,
    ),
    Mutation(
        "a replay draws its own candidate afresh",
        "counting/fpras/choices.py",
        "drawn = candidate > 0 or not len(own)",
        "drawn = candidate >= 0",
        ("counting/fpras/test_steering.py", "lemma_1"),
    ),
    Mutation("rounding does not grow with the nodes", INTERVALS, "max(1, nodes) * ", "", ROUNDING),
    Mutation("rounding does not grow with the count", INTERVALS, " + 64 * abs(log_count)", "", ROUNDING),
    Mutation(
        "rounding: the lower end is not widened",
        "counting/race/running_estimate.py",
        "reading.log_low, -1",
        "reading.log_low, 0",
        ROUNDING,
    ),
    Mutation(
        "stopping at a value that is not the mean",
        "counting/race/running_estimate.py",
        " and least - lean <= mean <= most + lean",
        "",
        ("counting/test_race.py", "value_is_the_mean"),
    ),
]


def run_tests(copy: Path, tests: set[tuple[str, str]]) -> int:
    files, names = {f"tests/{file}" for file, _ in tests}, " or ".join(f"({name})" for _, name in tests)
    command = [sys.executable, "-m", "pytest", "-qx", *sorted(files), "-k", names]
    # A mutation may keep a file's size and second, which is all that Python's own cache looks at.
    environment = os.environ | {"PYTHONPATH": str(copy), "PYTHONDONTWRITEBYTECODE": "1"}
    return subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode


def outcome(copy: Path, mutation: Mutation) -> str:
    file = copy / "cqest" / mutation.path
    source = file.read_text(encoding="utf-8")
    if source.count(mutation.old) != 1:
        return "DOES NOT APPLY"
    file.write_text(source.replace(mutation.old, mutation.new), encoding="utf-8")
    try:
        return "caught" if run_tests(copy, {mutation.test}) == TESTS_FAILED else "NOT CAUGHT"
    finally:
        file.write_text(source, encoding="utf-8")


def main() -> int:
    chosen = [m for m in MUTATIONS if any(text in m.name for text in sys.argv[1:] or [""])]
    if not chosen:
        sys.exit(f"No mutation has such a name.\n\n{__doc__}")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder)
        for part in ("cqest", "tests", "benchmarks"):
            shutil.copytree(ROOT / part, copy / part)
        shutil.copy(ROOT / "pyproject.toml", copy)
        if run_tests(copy, {mutation.test for mutation in chosen}):
            sys.exit("The tests fail before any mutation.")
        faults = 0
        for mutation in chosen:
            result = outcome(copy, mutation)
            faults += result != "caught"
            print(
                f"{result:<15} {mutation.name}: tests/{mutation.test[0]} -k '{mutation.test[1]}'", flush=True
            )
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
