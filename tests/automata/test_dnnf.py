import itertools
import random

import pytest

from cqest.automata import StructuredDNNF
from tests.automata.checks import assert_count, assert_matches


def random_vtree(variables, rng):
    if len(variables) == 1:
        return variables[0]
    cut = rng.randrange(1, len(variables))
    return random_vtree(variables[:cut], rng), random_vtree(variables[cut:], rng)


def random_circuit(seed, size=5):
    """Gates that skip variables, repeat inputs, hold constants and are seldom deterministic."""
    rng = random.Random(seed)
    vtree = random_vtree(rng.sample(range(1, size + 1), size), rng)
    gates = {"true": ("and", []), "false": ("or", [])}

    def add(definition):
        gates[len(gates)] = definition
        return len(gates) - 1

    def under(part):
        if isinstance(part, int):
            return [add(part), add(-part), add(("or", [len(gates) - 1, len(gates) - 2]))][
                : rng.choice([2, 2, 3])
            ]
        left, right = under(part[0]), under(part[1])
        made = [add(("and", [rng.choice(left), rng.choice(right)])) for _ in range(4)]
        made.append(add(("and", [rng.choice(left + right), rng.choice(["true", "true", "false"])])))
        return [made[0], *(add(("or", rng.choices(made, k=rng.randint(2, 5)))) for _ in range(3))]

    under(vtree)
    return gates, vtree


def models(gates, variables, kept=None):
    found = set()
    for values in itertools.product([False, True], repeat=len(variables)):
        assignment, holds = dict(zip(variables, values, strict=True)), {}
        for name, gate in gates.items():
            if isinstance(gate, int):
                holds[name] = assignment[abs(gate)] == (gate > 0)
            else:
                holds[name] = (all if gate[0] == "and" else any)(holds[i] for i in gate[1])
        if holds[name]:
            found.add(tuple((v, assignment[v]) for v in (variables if kept is None else kept)))
    return [dict(model) for model in found]


@pytest.mark.parametrize("seed", range(6))
def test_every_method_matches_brute_force(seed):
    gates, vtree = random_circuit(seed)
    circuit = StructuredDNNF(gates, vtree)
    assert_matches(circuit, (), models(gates, range(1, 6)), seed)
    assert_matches(circuit.project([1, 3, 4]), (), models(gates, range(1, 6), [1, 3, 4]), seed)


def test_exact_counts_and_membership_with_a_given_and_a_found_vtree():
    for seed in range(80):
        gates, vtree = random_circuit(seed, 6)
        kept = random.Random(seed).sample(range(1, 7), seed % 7)
        expected = models(gates, range(1, 7), kept)
        for circuit in StructuredDNNF(gates, vtree), StructuredDNNF(gates, variables=range(1, 7)):
            assert circuit.project(kept).count(method="exact").value == len(expected)
        for values in itertools.product([False, True], repeat=len(kept)):
            assignment = dict(zip(kept, values, strict=True))
            assert circuit.project(kept).accepts(assignment) == (assignment in expected)


def all_vtrees(variables):
    if len(variables) == 1:
        yield variables[0]
    for size in range(len(variables) - 1):
        for others in itertools.combinations(variables[1:], size):
            right = [v for v in variables[1:] if v not in others]
            yield from itertools.product(all_vtrees([variables[0], *others]), all_vtrees(right))


def builds(*arguments):
    try:
        return StructuredDNNF(*arguments)
    except ValueError as error:
        assert str(error).startswith("gate ")
        return None


def test_a_vtree_is_found_exactly_when_there_is_one():
    outcomes = set()
    for seed in range(40):
        rng = random.Random(seed)
        gates = {v: v for v in range(-5, 6) if v}
        for term in "abc":
            literals = [v * rng.choice([1, -1]) for v in rng.sample(range(1, 6), rng.randint(3, 4))]
            gates[term + "'"] = ("or", literals[:2])
            gates[term] = ("and", [term + "'", *literals[2:]])
        gates["out"] = ("or", list("abc"))
        found = builds(gates)
        assert (found is not None) == any(builds(gates, vtree) for vtree in all_vtrees([1, 2, 3, 4, 5]))
        assert found is None or found.count(method="exact").value == len(models(gates, range(1, 6)))
        outcomes.add(found is None)
    assert outcomes == {False, True}


@pytest.mark.parametrize("method", ["auto", "walk", "fpras"])
def test_a_dnf_formula(method):
    gates = {v: v for v in range(1, 41)} | {f"t{v}": ("and", [v, v + 20]) for v in range(1, 21)}
    circuit = StructuredDNNF(gates | {"out": ("or", [f"t{v}" for v in range(1, 21)])})
    assert_count(circuit.count(method=method, epsilon=0.3, seed=1), 4**20 - 3**20)


def test_a_vtree_deeper_than_the_stack():
    gates, vtree = {1: 1}, 1
    for v in range(2, 1101):
        gates |= {-v: -v, v: ("and", [-v, v - 1])}
        vtree = (v, vtree)
    assert StructuredDNNF(gates, (1101, vtree)).count().value == 2


def test_constants():
    assert StructuredDNNF({"t": ("and", [])}).sample(2) == [{}, {}]
    assert StructuredDNNF({"t": ("and", [])}, variables=[2, 7]).count().value == 4
    assert StructuredDNNF({"f": ("or", [])}, (1, 2)).count().value == 0


CROSSED = {1: 1, 2: 2, 3: 3, "12": ("and", [1, 2]), "x": ("and", ["12", 3]), "13": ("and", [1, 3])}
CROSSED |= {"y": ("and", ["13", 2]), "out": ("or", ["x", "y"])}


@pytest.mark.parametrize(
    ("gates", "vtree", "message"),
    [
        (CROSSED, None, "gate 'x' is not structured: .* gate 'y' does"),
        (CROSSED, ((1, 2), 3), "gate 'y' does not respect the vtree"),
        ({"a": 1, "b": -1, "c": ("and", ["a", "b"])}, None, "gate 'c' is not decomposable"),
        ({"a": 1, "b": -1, "c": ("and", ["a", "b"])}, (1, 2), "gate 'c' does not respect"),
        ({"a": ("or", ["a"])}, None, "gate 'a' has the input 'a', which is not an earlier gate"),
        ({"a": ("not", [])}, None, "gate 'a' must be a literal"),
        ({"a": 0}, None, "gate 'a' must be a literal"),
        ({"a": 3}, (1, 2), "variable 3, which is not in the vtree"),
        ({"a": 1}, (1, 1), "variable 1 twice"),
        ({"a": 1}, (1, 2, 3), "a pair of vtrees"),
        ({}, None, "at least the output gate"),
    ],
)
def test_refusals(gates, vtree, message):
    with pytest.raises(ValueError, match=message):
        StructuredDNNF(gates, vtree)


def test_unknown_variables_are_refused():
    circuit = StructuredDNNF({"a": 1}, (1, 2))
    with pytest.raises(ValueError, match="cannot project onto 3"):
        circuit.project([3])
    with pytest.raises(ValueError, match="variable 2"):
        circuit.accepts({1: True})
