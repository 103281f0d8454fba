import math
from collections import defaultdict
from itertools import count

import numpy as np
import pytest

from cqest.automata import TreeAutomaton
from cqest.counting.fpras import AutomatonSketcher, sketcher
from cqest.counting.fpras.fixed import shapes_of
from cqest.runtime.control import Control
from tests.counting.fpras.automata import PARENTS, chain, language, random_automaton
from tests.counting.fpras.laws import Laws, merged

ALPHA, ROOT = 0.6, frozenset({0})


def shapes_to_try(kind):
    for seed in count():
        rng = np.random.default_rng(seed)
        if kind != "sizes":
            yield shapes_of(random_automaton(rng, kind, states=3, labels=2, density=0.5), Control())[0]
            continue
        rules = [
            (rng.integers(3), rng.integers(2), tuple(rng.integers(3, size=n))) for n in [0, 1, 2, 2, 3] * 3
        ]
        yield TreeAutomaton(rules, [0, 1])._reduce(4, Control(), True).problem._shapes


def steered(shapes, monkeypatch):
    """A coarse sketch, and its exact laws."""
    found, original = [], sketcher.SteeringSketch
    with monkeypatch.context() as patch:
        patch.setattr(sketcher, "SteeringSketch", lambda *given: found.append(given[1]) or original(*given))
        sketch = sketcher.ShapeSketcher(shapes, Control()).freeze(
            ALPHA, False, np.random.default_rng(0), 1e300
        )
    return sketch, Laws(shapes, found[0], math.ceil(ALPHA))


@pytest.mark.parametrize("kind", [PARENTS[1], PARENTS[3], PARENTS[4], PARENTS[6], "sizes"], ids=str)
def test_lemma_1_by_enumeration_and_the_kernels_against_it(monkeypatch, kind):
    draws, tried = 8000, 0
    for shapes in shapes_to_try(kind):
        (sketch, laws), root = steered(shapes, monkeypatch), len(shapes) - 1
        trials = laws.trial(root, ROOT) if sketch.log_count > -math.inf else []
        if len({weight for (_, weight), _ in trials}) < 3:
            continue
        assert sum(chance for _, chance in trials) == pytest.approx(1)
        bound, covered = sum(weight * chance for (_, weight), chance in trials), defaultdict(float)
        for (tree, weight), chance in trials:
            covered[tree] += min(weight, bound) * chance
        for tree, share in covered.items():
            assert sum(min(1, bound / w) * p for w, p in laws.replay(root, ROOT, tree)) == pytest.approx(
                share
            )

        expected = {laws.labels(root, tree): share for tree, share in covered.items()}
        rng = np.random.default_rng(1)
        walked, audit = sketch.walk(draws, rng, True), sketch.audit(1e9, draws // 3, rng)
        for tree in expected.keys() | set(map(tuple, [*walked.answers.tolist(), *audit.answers.tolist()])):
            share = expected.get(tree, 0)
            weights = np.minimum(np.exp(walked.log_weights), bound) * (walked.answers == tree).all(axis=1)
            assert abs(weights.mean() - share) <= 5 * math.sqrt(share * bound / draws)
            replays = np.minimum(1, bound * np.exp(-audit.log_weights[(audit.answers == tree).all(axis=1)]))
            spread = math.sqrt(len(replays) * max(0, share * (1 - share)))
            assert abs(replays.sum() - share * len(replays)) <= 5 * spread + 1e-5 + (0 < share < 1)
        # With φ = 1/ω, a replay's mean is the chance that a trial gives its tree.
        chances = dict(merged((laws.labels(root, tree), chance) for (tree, _), chance in trials))
        reached = np.array([chances.get(tree, math.inf) for tree in map(tuple, audit.answers.tolist())])
        ratios = (np.exp(-audit.log_weights) / reached)[reached < math.inf]
        assert abs(ratios.mean() - 1) <= 4 * ratios.std() / math.sqrt(len(ratios)) + 1e-6
        if (tried := tried + 1) == 2:
            break


def test_a_chain_with_more_labels_than_a_word_has_bits():
    """A chain's ω is one over its answer's chance, so the chances of all answers add up to 1."""
    rng = np.random.default_rng(0)
    steps = [
        rng.integers([4, labels, 4], size=(rows, 3)).tolist() for labels, rows in ((2, 6), (300, 40), (3, 9))
    ]
    steps[1] += [(s, a, t) for s, t in ((0, 1), (1, 2)) for a in (0, 61, 62, 63, 64, 123, 124)]
    automaton = chain([list(map(tuple, step)) for step in steps], {0, 1}, {0, 1}, 4, 300)
    sketch = AutomatonSketcher(automaton, Control()).freeze(8, False, rng, 1e300)
    walked = sketch.walk(30_000, rng, True)
    trees, first, seen = np.unique(walked.answers, axis=0, return_index=True, return_counts=True)
    assert list(map(tuple, trees.tolist())) == language(automaton)
    chances = np.exp(-walked.log_weights[first])
    assert chances.sum() == pytest.approx(1)
    assert (abs(seen - 30_000 * chances) < 5 * np.sqrt(30_000 * chances)).all()


def test_classes_more_than_a_float_apart_both_steer():
    early, late = ([(wide, a, wide) for a in range(256)] + [(1 - wide, 256, 1 - wide)] for wide in (0, 1))
    automaton = chain([early] * 150 + [late] * 150, {0, 1}, {0, 1}, 2, 257)
    rng = np.random.default_rng(0)
    walked = AutomatonSketcher(automaton, Control()).freeze(3000, False, rng, 1e300).walk(60, rng, True)
    assert walked.log_weights == pytest.approx(1201 * math.log(2))
    assert 0.25 < np.mean(walked.answers[:, 0] == 256) < 0.75


def test_a_sketch_that_is_over_budget_is_not_made():
    automaton = random_automaton(np.random.default_rng(0), PARENTS[1])
    assert AutomatonSketcher(automaton, Control()).freeze(10, True, np.random.default_rng(0), 1000) is None
