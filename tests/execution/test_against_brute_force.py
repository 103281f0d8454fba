import math
import os
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from cqest.counting import race
from cqest.counting.intervals import rounding_allowance
from cqest.counting.race.steered import SteeredWalk
from cqest.execution.problem import QueryProblem
from cqest.execution.subtraction import SubtractingProblem
from cqest.model.options import Options
from cqest.planning.plan import BranchPlan
from cqest.planning.planner import outline
from cqest.relations.reduce import follow_keys
from cqest.runtime.control import Control
from tests.execution.small_queries import brute_force, named, random_query

SEEDS = range(int(os.environ.get("CQEST_TEST_SEEDS", "150")))


@pytest.fixture(scope="module")
def cases():
    return [(seed, query, brute_force(query)) for seed, query in ((s, random_query(s)) for s in SEEDS)]


def problem_of(query, answers=False, method="auto"):
    return QueryProblem(query, outline(query, answers=answers, method=method), Control(threads=1))


@pytest.mark.parametrize("budget", [0, 3_000, 20_000, math.inf])
def test_a_listing_at_any_budget_is_the_set_of_answers(cases, budget):
    for seed, query, truth in cases:
        listing = problem_of(query).exact(budget)
        assert listing is not None or budget < math.inf
        assert listing is None or listing.count == len(truth), seed
        problem = problem_of(query, answers=True)
        if listing := problem.exact(budget):
            assert sorted(named(problem, listing.unrank(np.arange(listing.count)))) == sorted(truth), seed


def test_subtracting_the_matches_gives_the_count():
    subtracted = 0
    for seed in range(500):
        query = random_query(seed)
        if any(branch.absent for branch in query.branches):
            problem = SubtractingProblem(query, outline(query, answers=False), Control(threads=1))
            if (listing := problem.subtracted(math.inf)) is not None:
                assert listing.count == len(brute_force(query)), seed
                subtracted += 1
    assert subtracted >= 5


def test_dropping_unused_values_keeps_the_answers():
    narrowed = 0
    for seed in range(1500):
        query = random_query(seed)
        if any(branch.absent for branch in query.branches):
            problem = SubtractingProblem(query, outline(query, answers=True), Control(threads=1))
            rows = sum(branch.written.rows for branch in problem.plan.branches)
            problem.drop_unused_values(math.inf)
            narrowed += sum(branch.written.rows for branch in problem.plan.branches) < rows
            listing = problem.exact(math.inf)
            found = named(problem, listing.unrank(np.arange(listing.count)))
            assert sorted(found) == sorted(brute_force(query)), seed
    assert narrowed >= 3


def test_following_keys_keeps_the_count(cases):
    followed = 0
    for seed, query, truth in (case for case in cases if len(case[1].branches) == 1):
        problem = problem_of(query, method="walk")
        written = problem.plan.branches[0].written
        keyed = follow_keys(written)
        followed += (keyed.head, len(keyed.tables)) != (written.head, len(written.tables))
        problem.plan = replace(problem.plan, branches=(BranchPlan(keyed, keyed),))
        assert problem.exact(math.inf).count == len(truth), seed
    assert followed >= 3


@pytest.mark.parametrize("budget", [0, 3_000])
@pytest.mark.parametrize("answers", [True, False])
def test_the_walk_gives_each_answer_one_over_u(cases, budget, answers):
    n, sampled = 3000, 0
    for seed, query, truth in cases:
        problem = problem_of(query, answers, "walk")
        walk = problem.walk(budget)
        bound = math.exp(walk.log_bound + rounding_allowance(max(0, walk.log_bound), walk.nodes))
        assert bound >= len(truth), seed
        if not bound:
            continue
        trials = walk.run(n, np.random.default_rng(seed), answers)
        assert 0 <= trials.weights.min() <= trials.weights.max() <= 1, seed
        assert is_plausible(trials.weights.sum(), n, len(truth) / bound), seed
        sampled += trials.weights.std() > 0.05
        if answers:
            alive = np.flatnonzero(trials.weights)
            found, places = np.unique(trials.answers[alive], axis=0, return_inverse=True)
            assert set(named(problem, found)) <= truth, seed
            assert len(set(named(problem, found))) == len(found), seed
            for total in np.bincount(places.ravel(), trials.weights[alive]):
                assert is_plausible(total, n, 1 / bound), seed
    assert sampled >= len(cases) // 10


def is_plausible(total, n, mean):
    """Bernstein's inequality for n values in [0, 1], at a chance of about 1e-8."""
    return abs(total - n * mean) <= 6.2 * math.sqrt(n * mean * (1 - mean)) + 13


def test_steered_trials_and_audits_add_up_to_the_count_on_unions_cycles_and_checks(cases):
    trials, audits, missing = 1000, 8, 0
    for seed, query, truth in cases:
        sketcher, rng = problem_of(query, method="fpras").sketcher(math.inf), np.random.default_rng(seed)
        sketch = sketcher.freeze(0.7, True, rng, 1e300)
        if sketch.exact_count is not None:
            assert sketch.exact_count == len(truth), seed
        if sketch.log_count == -math.inf:
            continue
        walk = SteeredWalk(sketch, sketcher.nodes)
        bound, weights = math.exp(walk.log_bound), walk.run(trials, rng, False).weights
        missed = np.array([walk.missed(sketch.audit(1e9, 100, rng)) for _ in range(audits)])
        error = 6 * math.hypot(weights.std() / math.sqrt(trials), missed.std() / math.sqrt(audits)) + 0.01
        assert abs(weights.mean() + missed.mean() - len(truth) / bound) <= error, seed
        missing += missed.any()
    assert missing >= len(cases) // 40


@pytest.mark.parametrize("method", ["auto", "exact", "walk", "fpras"])
def test_sampling_without_replacement_finds_all_answers_or_n_of_them(cases, method):
    for seed, query, truth in cases[::3]:
        problem = problem_of(query, answers=True)
        options = Options(method=method, seed=seed)
        found = named(problem, race.sample(problem, 9, options, problem.control, replace=False))
        assert len(found) == len(set(found)) == min(9, len(truth)), seed
        assert set(found) <= truth, seed


def test_a_row_with_a_multiplicity_counts_as_that_many_rows(cases):
    sums = 0
    for seed, query, truth in cases:
        branch, *others = query.branches
        if others or not any(atom.counted for atom in branch.atoms):
            continue
        rng = np.random.default_rng(seed)
        atoms = tuple(replace(atom, multiplicities=rng.integers(1, 3, atom.rows)) for atom in branch.atoms)
        query, counted = (
            replace(query, branches=(replace(branch, atoms=atoms),)),
            [a for a in atoms if a.counted],
        )
        times = {
            answer: math.prod(atom.multiplicities[row] for atom, row in zip(counted, answer[2], strict=True))
            for answer in truth
        }
        assert problem_of(query).exact(math.inf).count == sum(times.values()), seed
        sums += problem_of(query).plan.is_one_sum
        problem = problem_of(query, answers=True)
        listing = problem.exact(math.inf)
        assert Counter(named(problem, listing.unrank(np.arange(listing.count)))) == times, seed
    assert sums >= 3
