import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy.stats import chisquare

from cqest.counting.automaton import Automaton
from cqest.counting.fpras import AutomatonSketcher
from cqest.counting.fpras.contexts import log_context_bounds
from cqest.counting.fpras.fixed import shapes_of
from cqest.counting.fpras.meter import Meter
from cqest.counting.fpras.step import Source, Step
from cqest.runtime.control import Control
from tests.counting.fpras.automata import PARENTS, chain, language, marks_apart, node, random_automaton
from tests.counting.fpras.moments import assert_moments, force_sampling, ratios

MODES = ["draw", "thin"]


def guide_everywhere(automaton, log_guess, budget=math.inf):
    """A sketcher that is guided wherever it can be, from a first guess that may be far off."""
    sketcher = AutomatonSketcher(automaton, Control())
    sketcher.survey.log_contexts = log_context_bounds(
        shapes_of(automaton, Control())[0], budget, Meter(Control())
    )
    sketcher.survey.log_count = log_guess
    return sketcher


def really_samples(automaton):
    found = ratios(AutomatonSketcher(automaton, Control()), 1, alpha=1.0, runs=5)
    return found.std() > 0.05 * found.mean()


def lopsided(width=12):
    """States with many trees and one context, beside states with one tree and many contexts.

    Lane i reads letter i twice, and then any two; lane width + i does the reverse.
    """
    lanes, letters = range(width), range(width + 3)
    own = [(lane + side * width, lane, lane + side * width) for side in (0, 1) for lane in lanes]
    free = [[(s + side * width, a, s + side * width) for s in lanes for a in letters] for side in (0, 1)]
    early, late = own[:width] + free[1], free[0] + own[width:]
    states = set(range(2 * width))
    return chain([early, early, late, late], states, states, 2 * width, width + 3), 2 * width * (
        width + 3
    ) ** 2 - width**2


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("parents", PARENTS[1:])
def test_moments_on_random_automata(monkeypatch, mode, parents):
    force_sampling(monkeypatch, mode)
    rng = np.random.default_rng(2)
    automata = (random_automaton(rng, parents, states=5, labels=4, density=0.3) for _ in range(30))
    # Many tiny automata give the exact count whatever is drawn.
    automaton = next(a for a in automata if really_samples(a))
    assert_moments(AutomatonSketcher(automaton, Control()), len(language(automaton)), alpha=1.0, runs=200)


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("error", [-10, 0, 1])
def test_moments_under_a_guide_with_a_wrong_guess(monkeypatch, mode, error):
    force_sampling(monkeypatch, mode)
    automaton, truth = marks_apart(4, 8) if error else lopsided()
    assert_moments(guide_everywhere(automaton, math.log(truth) + error), truth, alpha=1.5, runs=150)


def test_the_guided_bound_is_nearly_reached_on_a_lopsided_chain(monkeypatch):
    force_sampling(monkeypatch, "thin")
    automaton, truth = lopsided(25)
    sketcher = guide_everywhere(automaton, math.log(truth))
    variance = np.mean((ratios(sketcher, truth, alpha=6, runs=400) - 1) ** 2)
    assert 0.25 < variance / ((1 + 1 / 6) ** sketcher.nodes - 1) < 1


def test_a_guess_that_is_far_too_large_does_no_harm(monkeypatch):
    force_sampling(monkeypatch, "draw")
    automaton, truth = marks_apart(4, 8)
    found = ratios(guide_everywhere(automaton, math.log(truth) + 30), truth, alpha=30, runs=100)
    assert np.mean((found - 1) ** 2) <= (1 + 1 / 30) ** 6 - 1


def test_a_pilot_that_finds_nothing_makes_the_sketch_finer_than_a_plain_one(monkeypatch):
    """The pilot's share of the scale is spent on average, so it cannot be given back when the pilot is 0."""
    force_sampling(monkeypatch, "draw")
    automaton, _ = marks_apart(8, 16)
    guided, plain = guide_everywhere(automaton, 0.0), AutomatonSketcher(automaton, Control())
    plain.survey.log_contexts = {}
    work = []
    for sketcher in guided, plain:
        schedule, rng = sketcher._schedule(500.0, False), np.random.default_rng(0)
        work.append(sketcher._pass(schedule, 1.0, -math.inf, rng, Meter(Control()), False).work)
    assert work[0] > 4 * work[1]


def test_bounds_on_contexts_are_exact_within_the_budget_and_never_too_low():
    automaton = random_automaton(np.random.default_rng(3), [1, 2, 3, 4, 5], states=4, density=0.5)
    shapes, _ = shapes_of(automaton, Control())
    exact, loose = (log_context_bounds(shapes, budget, Meter(Control())) for budget in (math.inf, 0))
    words = {(0, ())}
    for index in range(5, 1, -1):
        rows = shapes[index].splits[0].rules.rows
        steps = zip(rows.state, rows.label, rows.left, strict=True)
        words = {(t, (*word, a)) for (s, a, t), (q, word) in itertools.product(steps, words) if s == q}
        counts = np.bincount([state for state, _ in words], minlength=4)
        assert np.allclose(np.exp(exact[index - 1]), counts)
        assert (np.exp(loose[index - 1]) >= counts - 1e-9).all()
    assert loose[1].max() > exact[1].max()


def test_the_nodes_share_no_more_variance_than_was_promised():
    automaton, _ = marks_apart(20, 40)
    sketcher = AutomatonSketcher(automaton, Control())
    alphas = sketcher._schedule(3.0, False).alphas
    assert 10 < len(alphas) < sketcher.nodes
    assert math.prod(1 + 1 / alpha for alpha in alphas.values()) == pytest.approx((4 / 3) ** sketcher.nodes)


@pytest.mark.parametrize("mode", MODES)
def test_weights_far_beyond_a_float_apart_both_count(monkeypatch, mode):
    """In the middle, one state has 2**1200 trees and one context, and the other has the reverse."""
    force_sampling(monkeypatch, mode)
    early, late = ([(wide, a, wide) for a in range(256)] + [(1 - wide, 256, 1 - wide)] for wide in (0, 1))
    sketcher = AutomatonSketcher(chain([early] * 150 + [late] * 150, {0, 1}, {0, 1}, 2, 257), Control())
    rng = np.random.default_rng(0)
    sketch = sketcher.run(3000, rng, True)
    assert sketch.log_count == pytest.approx(1201 * math.log(2), abs=0.4)
    assert 0.3 < np.mean(sketch.draw(400, rng)[:, 0] == 256) < 0.7


@pytest.mark.parametrize("mode", MODES)
def test_answers_with_very_unequal_witnesses_are_drawn_evenly(monkeypatch, mode):
    force_sampling(monkeypatch, mode)
    pairs = [(s, a) for a in range(6) for s in range(2**a)]
    fork = node(32, 1, [(s, 0, s, s) for s in range(32)], [0, 1])
    root = node(1, 6, [(0, a, s) for s, a in pairs], [2])
    automaton = Automaton((node(32, 6, pairs), node(32, 6, pairs), fork, root))
    sketcher, rng = AutomatonSketcher(automaton, Control()), np.random.default_rng(0)
    seen = Counter(
        tuple(row) for _ in range(100) for row in sketcher.run(400, rng, True).draw(25, rng).tolist()
    )
    assert sorted(seen) == language(automaton)
    assert chisquare(list(seen.values())).pvalue > 1e-4
    witnesses = [2 ** min(left, right, top) for left, right, _, top in seen]
    assert chisquare(list(seen.values()), np.multiply(witnesses, 2500 / sum(witnesses))).pvalue < 1e-9


def test_thinned_sketches_draw_each_answer_by_its_weight(monkeypatch):
    """Weighted by Ñ/N, draws are exactly uniform however coarse the sketch is."""
    force_sampling(monkeypatch, "thin")
    automaton, truth = marks_apart(3, 6)
    sketcher, rng = AutomatonSketcher(automaton, Control()), np.random.default_rng(0)
    places = {word: place for place, word in enumerate(language(automaton))}
    weights = np.zeros((300, truth))
    for row in weights:
        sketch = sketcher.run(0.7, rng, True)
        for word in sketch.draw(40, rng).tolist() if sketch.log_count > -math.inf else ():
            row[places[tuple(word)]] += math.exp(sketch.log_count) / 40
    assert weights.sum(axis=1).std() > 1
    assert (abs(weights.mean(axis=0) - 1) < 4.5 * weights.std(axis=0) / math.sqrt(300)).all()


def test_a_seed_gives_one_result():
    automaton, _ = marks_apart(24, 48)
    first, second = (AutomatonSketcher(automaton, Control()) for _ in range(2))
    second.run(7, np.random.default_rng(5), False)
    one, two = (sketcher.run(300, np.random.default_rng(1), True) for sketcher in (first, second))
    assert one.exact_count is None
    assert (one.log_count, one.work) == (two.log_count, two.work)


@pytest.mark.parametrize("mode", MODES)
def test_no_random_weight_passes_the_scale_over_alpha(mode):
    """Step 1 of the proof. One state has a tree for each of 40 labels, and each tree has 5 rows."""
    leaf = node(5, 1, [(s, 0) for s in range(5)])
    middle = node(41, 40, [(t, a, s) for a in range(40) for t in (0, a + 1) for s in range(5)], [0])
    shapes, _ = shapes_of(
        Automaton((leaf, middle, node(1, 1, [(0, 0, s) for s in range(41)], [1]))), Control()
    )
    below = Step(5, [Source(shapes[0].splits[0].rules)], Meter(Control()), False).list_all()
    step = Step(41, [Source(shapes[1].splits[0].rules, below)], Meter(Control()), False)
    assert np.exp(step.log_floors) == pytest.approx([40] + [1] * 40)
    alpha, rng = 0.1, np.random.default_rng(0)
    layer = step.draw(alpha, rng) if mode == "draw" else step.thin(step.list_all(), alpha, rng)
    rate = (1 + 1 / 40) * (5 if mode == "draw" else 1)
    assert np.exp(layer.log_weights).min() == pytest.approx(1 / (alpha * rate), rel=0.03)
