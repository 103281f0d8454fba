import itertools
import random

import pytest

from cqest.automata import CSP
from tests.automata.checks import assert_matches

VALUES = ["red", None, 3]


def random_problem(seed):
    """Cyclic as often as not, with variables that stand twice in a scope, and repeated rows."""
    rng = random.Random(seed)
    constraints = []
    for _ in range(rng.randint(2, 5)):
        scope = rng.choices("vwxyz", k=rng.randint(1, 3))
        rows = list(itertools.product(VALUES, repeat=len(scope)))
        constraints.append((scope, rng.choices(rows, k=len(rows))))
    names = sorted({name for scope, _ in constraints for name in scope})
    existential = [name for name in names if rng.random() < 0.4]
    solutions = set()
    for values in itertools.product(VALUES, repeat=len(names)):
        given = dict(zip(names, values, strict=True))
        if all(tuple(map(given.get, scope)) in rows for scope, rows in constraints):
            solutions.add(tuple((name, given[name]) for name in names if name not in existential))
    return CSP(constraints, existential=existential), [dict(solution) for solution in solutions]


@pytest.mark.parametrize("seed", range(8))
def test_every_method_matches_brute_force(seed):
    problem, solutions = random_problem(seed)
    assert_matches(problem, (), solutions, seed)


def test_exact_counts_and_membership():
    for seed in range(60):
        problem, solutions = random_problem(seed)
        assert problem.count(method="exact").value == len(solutions)
        rng = random.Random(seed)
        for assignment in [
            *solutions[:1],
            *({v: rng.choice(VALUES) for v in problem.variables} for _ in "abc"),
        ]:
            assert problem.accepts(assignment) == (assignment in solutions)


def test_colourings_of_a_cycle():
    different = list(itertools.permutations(range(4), 2))
    problem = CSP([((i, (i + 1) % 30), different) for i in range(30)])
    assert problem.count(method="exact").value == 3**30 + 3


def test_edge_cases():
    assert CSP([]).sample(2) == [{}, {}]
    assert CSP([(["x"], [])]).count().value == 0
    assert CSP([(["x"], [(1,), (2,)])], existential=["x"]).sample(3, replace=False) == [{}]
    assert not CSP([(["x"], [(1,)])]).accepts({"x": 2})


def test_refusals():
    with pytest.raises(ValueError, match=r"rows of constraint 0 must be a tuple \(x, y\), not \(1,\)"):
        CSP([(["x", "y"], [(1,)])])
    with pytest.raises(ValueError, match="'z' is in no constraint"):
        CSP([(["x"], [(1,)])], existential=["z"])
    with pytest.raises(TypeError, match="must be ordered"):
        CSP([({"x", "y"}, [(1, 2)])])
    with pytest.raises(ValueError, match="variable 'x'"):
        CSP([(["x"], [(1,)])]).accepts({})
