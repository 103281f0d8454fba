"""Check cqest.automata on the files in DATA, and time `fpras` against n on languages of known size."""

from __future__ import annotations

import argparse
import itertools
import json
import math
import warnings
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cache
from pathlib import Path
from random import Random
from typing import Any

import numpy as np

from benchmarks.tables import count, duration, table
from cqest import CqestWarning, Estimate, LimitError
from cqest.automata import NFA, Cube, Range, SuccinctNFA, TreeAutomaton, read_nnf, read_sdd
from cqest.automata.formats.detect import read_model
from cqest.counting.race.steered import SteeredWalk
from cqest.runtime.control import Control

EPSILON = 0.1
GAP = 20
TARGET_SECONDS = 60
STARVED_TRIALS = 2000


def off_by(estimate: Estimate, truth: int) -> float:
    return float(Fraction(abs(estimate.value - truth), max(truth, 1)))


def agrees(estimate: Estimate, truth: int) -> bool:
    held = estimate.low <= truth <= estimate.high and off_by(estimate, truth) <= EPSILON
    return held and estimate.converged and estimate.bounds == "proven"


def _pairs_apart(size: int, marked: int, others: int, gap: int = GAP) -> int:
    """The words with two marked letters `gap` apart. In the rest, no strand has two in a row."""
    strands = [1, marked + others]
    while len(strands) <= size // gap + 1:
        strands.append(others * (strands[-1] + marked * strands[-2]))
    return (marked + others) ** size - math.prod(strands[len(range(i, size, gap))] for i in range(gap))


def _gap_rules(marked: list[Any], letters: list[Any], gap: int = GAP) -> list[tuple[int, Any, int]]:
    rules = [(state, a, state) for state in (0, gap + 1) for a in letters]
    rules += [(state, a, state + 1) for state in (0, gap) for a in marked]
    return rules + [(state, a, state + 1) for state in range(1, gap) for a in letters]


def trees_with_a_pair_of_leaves(size: int, gap: int = 6) -> tuple[TreeAutomaton, int]:
    """Binary trees whose leaves, read from the left, have two a's `gap` apart: a run for each such pair."""
    rules = [((p, q), a, ()) for p, a, q in _gap_rules(["a"], list("ab"), gap)]
    cuts = itertools.combinations_with_replacement(range(gap + 2), 3)
    rules += [((p, r), "f", ((p, q), (q, r))) for p, q, r in cuts]
    inner = size // 2
    shapes = math.comb(2 * inner, inner) // (inner + 1)
    return TreeAutomaton(rules, [(0, gap + 1)]), shapes * _pairs_apart(inner + 1, 1, 1, gap)


def trees_with_a_pair_on_a_spine(size: int) -> tuple[TreeAutomaton, int]:
    """Binary trees in which some a has an a GAP steps down to the left. Determinising takes 2**GAP states."""
    rules: list[Any] = [("any", a, below) for a in "ab" for below in ((), ("any", "any"))]
    rules += [("has", a, below) for a in "ab" for below in (("has", "any"), ("any", "has"))]
    rules += [("has", "a", (1, "any")), (GAP, "a", ()), (GAP, "a", ("any", "any"))]
    rules += [(step, a, (step + 1, "any")) for step in range(1, GAP) for a in "ab"]

    @cache
    def forests(trees: int, leaves: int) -> int:
        """Sequences of trees without a pair."""
        if trees == 0:
            return int(leaves == 0)
        return sum(without(first) * forests(trees - 1, leaves - first) for first in range(1, leaves + 1))

    @cache
    def without(leaves: int) -> int:
        spines = ((n, 2**n - _pairs_apart(n, 1, 1)) for n in range(1, leaves + 1))
        return sum(labels * forests(n - 1, leaves - 1) for n, labels in spines)

    inner = size // 2
    everything = math.comb(2 * inner, inner) // (inner + 1) * 2**size
    return TreeAutomaton(rules, ["has"]), everything - without(inner + 1)


def words_with_a_pair(size: int) -> tuple[NFA, int]:
    """Two a's GAP apart. A deterministic automaton, in either direction, needs 2**GAP states."""
    return NFA(_gap_rules(["a"], list("abcd")), [0], [GAP + 1]), _pairs_apart(size, 1, 3)


def wide_words_with_a_pair(size: int) -> tuple[SuccinctNFA, int]:
    """The same over 2**100 letters, where two overlapping ranges mark a quarter of them."""
    unit = 2**96
    rules = _gap_rules([Range(0, 3 * unit), Range(unit, 4 * unit)], [Range(0, 16 * unit)])
    return SuccinctNFA(rules, [0], [GAP + 1]), _pairs_apart(size, 4 * unit, 12 * unit)


def _holds_one_of(sets: list[Any], alphabet: Any) -> SuccinctNFA:
    return SuccinctNFA([(0, alphabet, 0), (1, alphabet, 1), *((0, some, 1) for some in sets)], [0], [1])


def words_in_a_cube(size: int) -> tuple[SuccinctNFA, int]:
    """Some letter of 100 bits has one of its 20 groups of five all set. The cubes have 2**20 overlaps."""
    cubes = [Cube("-" * 5 * i + "1" * 5 + "-" * 5 * (19 - i)) for i in range(20)]
    return _holds_one_of(cubes, Cube("-" * 100)), 32 ** (20 * size) - 31 ** (20 * size)


class Multiples:
    def __init__(self, step: int, stop: int) -> None:
        self.step, self.stop, self.size = step, stop, stop // step

    def __contains__(self, letter: Any) -> bool:
        return 0 <= letter < self.stop and letter % self.step == 0

    def sample(self, rng: Random) -> int:
        return self.step * rng.randrange(self.size)


def words_with_a_multiple(size: int) -> tuple[SuccinctNFA, int]:
    """Some letter is a multiple of 5 or of 7, with the sets written in Python."""
    stop = 35 * 2**95
    nfa = _holds_one_of([Multiples(5, stop), Multiples(7, stop)], Multiples(1, stop))
    return nfa, stop**size - (24 * 2**95) ** size


LANGUAGES: dict[str, tuple[Callable[[int], tuple[Any, int]], tuple[int, ...]]] = {
    "Trees, leaves": (trees_with_a_pair_of_leaves, (21, 41, 61)),
    "Trees, spines": (trees_with_a_pair_on_a_spine, (45, 53, 61, 71)),
    "Words": (words_with_a_pair, (30, 40, 60, 80)),
    "Succinct, ranges": (wide_words_with_a_pair, (30, 40, 60)),
    "Succinct, cubes": (words_in_a_cube, (4, 8, 16)),
    "Succinct, own sets": (words_with_a_multiple, (4, 8, 16)),
}


def scaling(faults: list[str]) -> str:
    rows = []
    for name, (language, sizes) in LANGUAGES.items():
        language(sizes[0])[0].count(sizes[0], method="fpras", epsilon=0.5)  # Loads the kernels.
        for size in sizes:
            model, truth = language(size)
            found = model.count(size, method="fpras", epsilon=EPSILON, seed=1, timeout=5 * TARGET_SECONDS)
            if found.seconds > TARGET_SECONDS:
                faults.append(f"{name}, n = {size}: over the target of {TARGET_SECONDS} s")
            auto = model.count(size, epsilon=EPSILON, seed=1)
            faults += [f"{name}, n = {size}: {e!r}" for e in (found, auto) if not agrees(e, truth)]
            error = "exact" if found.exact else f"{off_by(found, truth):.1%}"
            digits = f"10^{math.log10(truth):.1f}"
            rows.append(
                [name, size, digits, duration(found.seconds), error, duration(auto.seconds), auto.method]
            )
    return table(["Language", "n", "Count", "`fpras`", "Error", "`auto`", "Its method"], rows)


def _size_with_items(model: Any, sizes: range) -> tuple[int, int]:
    """The third of the sizes that have any item, or else the nearest that has, and its exact count."""
    counts = ((size, model.count(size, method="exact").value) for size in sizes)
    if found := list(itertools.islice((pair for pair in counts if pair[1]), 3)):
        return found[-1]
    return _size_with_items(model, range(1, sizes[0])) if sizes[0] > 1 else (1, 0)


def _starved_error(model: Any, size: int, truth: int) -> float | None:
    """Sketches of the usual size drop nothing from most files, so try a tiny one. None if it is exact."""
    sketcher = model._reduce(size, Control(), False).problem.sketcher(math.inf)
    rng = np.random.default_rng(1)
    sketch = sketcher.freeze(0.25, True, rng, 1e300)
    if sketch.exact_count is not None or sketch.log_count == -math.inf:
        return None
    walk = SteeredWalk(sketch, sketcher.nodes)
    covered = walk.run(STARVED_TRIALS, rng, False).weights.mean()
    missed = np.mean([walk.missed(sketch.audit(100, STARVED_TRIALS // 4, rng)) for _ in range(4)])
    return abs((covered + missed) * math.exp(walk.log_bound - math.log(truth)) - 1)


def files(data: Path, faults: list[str]) -> str:
    groups = {
        "Timbuk, small": (sorted((data / "tree_automata" / "small").iterdir()), range(12, 26)),
        "Timbuk, model checking": (sorted((data / "tree_automata" / "artmc").iterdir()), range(20, 80)),
        ".mata": (sorted((data / "nfa").glob("*.mata")), range(8, 200)),
    }
    rows = []
    for name, (paths, sizes) in groups.items():
        agreed, empty, errors, starved = 0, 0, [0.0], []
        for path in paths:
            try:
                model = read_model(path)
                size, truth = _size_with_items(model, sizes)
                found = model.count(size, method="fpras", epsilon=EPSILON, delta=0.01, seed=1)
            except (ValueError, LimitError) as error:
                faults.append(f"{path.name}: {error}")
                continue
            faults += [] if agrees(found, truth) else [f"{path.name}: {found!r}, where the count is {truth}"]
            agreed, empty = agreed + agrees(found, truth), empty + (truth == 0)
            errors.append(off_by(found, truth))
            if truth and (error_of_mean := _starved_error(model, size, truth)) is not None:
                starved.append(error_of_mean)
        worst = f"{max(starved):.1%}" if starved else "–"
        rows.append([name, len(paths), agreed, empty, f"{max(errors):.1%}", len(starved), worst])
    headers = ["Files", "Number", "Load and agree", "Count 0", "Worst error", "Random at α = ¼"]
    return table([*headers, f"Worst error of {STARVED_TRIALS:,} trials and replays steered so"], rows)


def _cnf_models(path: Path, variables: int) -> list[dict[int, bool]]:
    """Every model, by trying one variable after another."""
    words = [w for line in path.read_text().splitlines() if line[:1] not in "cp%" for w in line.split()]
    clauses = [list(c) for inside, c in itertools.groupby(map(int, words), bool) if inside]
    models: list[dict[int, bool]] = [{}]
    for variable in range(1, variables + 1):
        due = [clause for clause in clauses if max(map(abs, clause)) == variable]
        longer = (model | {variable: value} for model in models for value in (False, True))
        models = [m for m in longer if all(any(m[abs(x)] == (x > 0) for x in clause) for clause in due)]
    return models


def _nnf_gates(path: Path) -> Iterator[tuple[str, list[int]]]:
    for kind, *words in map(str.split, path.read_text().splitlines()[1:]):
        yield kind, [int(word) for word in words[{"L": 0, "A": 1, "O": 2}[kind] :]]


def _nnf_models(path: Path) -> list[dict[int, bool]]:
    models: list[list[dict[int, bool]]] = []
    for kind, numbers in _nnf_gates(path):
        if kind == "L":
            models.append([{abs(numbers[0]): numbers[0] > 0}])
        elif kind == "O":
            models.append([model for gate in numbers for model in models[gate]])
        else:
            choices = itertools.product(*(models[gate] for gate in numbers))
            models.append([{v: x for part in parts for v, x in part.items()} for parts in choices])
    return models[-1]


def _crossing(path: Path) -> str | None:
    """Variables x, y, z where one "and" sets z apart from x and y, and another sets y apart from x and z."""
    below: list[set[int]] = []
    splits: dict[int, list[set[int]]] = {}
    for gate, (kind, numbers) in enumerate(_nnf_gates(path)):
        below.append({abs(numbers[0])} if kind == "L" else set().union(*(below[n] for n in numbers)))
        if kind == "A":
            splits[gate] = [below[n] for n in numbers]
    wide = [(gate, side) for gate, sides in splits.items() for side in sides if len(side) > 1]
    for (one, xy), (other, xz) in itertools.combinations(sorted(wide, key=lambda w: -len(w[1])), 2):
        x, y, z = xy & xz, xy & below[other] - xz, xz & below[one] - xy
        if x and y and z:
            return f"not structured: gates {one} and {other} cross on {min(x)}, {min(y)}, {min(z)}"
    return None


def circuits(folder: Path, faults: list[str]) -> str:
    rows = []
    for case in map(json.loads, (folder / "counts.jsonl").read_text().splitlines()):
        path, truth = folder / case["files"][-1], case["computed"]
        try:
            circuit = read_sdd(path) if path.suffix == ".sdd" else read_nnf(path)
        except ValueError as error:
            proof = _crossing(path) if "not structured" in str(error) else None
            faults += [] if proof else [f"{path.name}: {error}"]
            rows.append([path.name, case["variables"], proof or "refused", "–"])
            continue
        exact = circuit.count(method="exact").value
        if exact != truth or not agrees(circuit.count(method="fpras", epsilon=EPSILON, seed=1), truth):
            faults.append(f"{path.name}: the count is {truth}, and exact gives {exact}")
        checked = 0
        if case["variables"] <= 25:
            cnf = path.with_suffix(".cnf")
            models = _cnf_models(cnf, case["variables"]) if cnf.exists() else _nnf_models(path)
            for size in range(case["variables"] + 1):
                kept = Random(size).sample(circuit.variables, size)
                expected = len({tuple(model[v] for v in kept) for model in models})
                found = circuit.project(kept).count(method="exact").value
                faults += [f"{path.name} onto {kept}: {found}, not {expected}"] * (found != expected)
                checked += found == expected
        rows.append([path.name, case["variables"], count(exact), checked or "–"])
    return table(["Circuit", "Variables", "Models", "Projections that match brute force"], rows)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.automata", description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA", nargs="?", help="without it, only the timings run")
    parser.add_argument("--only", choices=["files", "circuits", "scaling"])
    arguments = parser.parse_args()
    data, faults = arguments.data, list[str]()
    parts = {"scaling": lambda: scaling(faults)}
    if data is not None:
        for name in ("tree_automata", "nfa", "circuits"):
            if not (data / name).is_dir():
                parser.error(f"{data / name} does not exist")
        parts = {
            "files": lambda: files(data, faults),
            "circuits": lambda: circuits(data / "circuits", faults),
        } | parts
    if arguments.only not in (None, *parts):
        parser.error(f"--only {arguments.only} needs DATA")
    warnings.simplefilter("always", CqestWarning)
    for name, part in parts.items():
        if arguments.only in (None, name):
            print(part(), end="\n\n", flush=True)
    for fault in faults:
        print(fault)
    return 1 if faults else 0


if __name__ == "__main__":
    raise SystemExit(main())
