from itertools import product

import numpy as np
import pytest

from cqest.counting.race import schedule
from cqest.execution import membership
from cqest.execution.membership import Membership
from cqest.model.coded import CodedAtom, CodedBranch
from cqest.relations.atoms import AtomTables
from cqest.relations.join import Join
from cqest.relations.reduce import reduce_query
from cqest.relations.table import Batch
from cqest.runtime.control import Control
from tests.execution.small_queries import brute_force, random_query


@pytest.mark.parametrize("by_automaton", [False, True])
def test_the_search_and_the_automaton_both_know_the_answers(monkeypatch, by_automaton):
    passes = []
    if by_automaton:
        monkeypatch.setattr(schedule, "FIRST_BUDGET", 20_000.0)
        monkeypatch.setattr(membership, "acceptance_work", lambda *_: passes.append(1) or 0)
    for seed in range(400):
        query = random_query(seed)
        branch, *others = query.branches
        if others or any(atom.counted for atom in branch.atoms):
            continue
        conjunction = reduce_query(AtomTables(query.sizes).join_query(branch, Control(), answers=False))
        grid = np.array(list(product(range(3), repeat=len(branch.head))) * 2, np.int32)
        values = Batch(dict(zip(branch.head, np.ascontiguousarray(grid.T), strict=True)), len(grid))
        if not conjunction.is_empty:
            found, _ = Membership(conjunction).test(values)
            assert set(map(tuple, grid[found].tolist())) == {head for _, head, _ in brute_force(query)}, seed
    assert len(passes) >= 10 * by_automaton


def path(hops, vertices=4000, degree=40):
    """The ends of paths in a bipartite graph, in which odd and even vertices alternate."""
    source = np.repeat(np.arange(vertices, dtype=np.int32), degree)
    steps = 2 * np.random.default_rng(0).integers(vertices, size=len(source), dtype=np.int32) + 1
    target = (source + steps) % np.int32(vertices)
    atoms = tuple(CodedAtom("edge", {i: source, i + 1: target}, len(source), False) for i in range(hops))
    return AtomTables([vertices] * (hops + 1)).join_query(
        CodedBranch(atoms, (0, hops)), Control(), answers=False
    )


def test_the_work_to_rule_out_the_ends_of_a_path_is_linear_in_its_length():
    starts, ends = np.zeros(128, np.int32), np.arange(128, dtype=np.int32)
    for hops in (6, 12, 24):
        query = path(hops)
        found, work = Membership(query).test(Batch({0: starts, hops: ends}, 128))
        assert (found == (ends % 2 == 0)).all()
        assert work < 30 * query.rows


def test_a_forecast_from_a_stride_of_the_candidates_is_close():
    values = np.arange(30_000, dtype=np.int32)
    atoms = tuple(CodedAtom("t", {0: values % 2, v: values}, len(values), False) for v in (1, 2))
    thirds = CodedAtom("t", {0: values[::3] % 2, 2: values[::3]}, 10_000, False)
    query = AtomTables([2, 30_000, 30_000]).join_query(
        CodedBranch((*atoms, thirds), (0, 1, 2)), Control(), answers=False
    )
    first, *others = query.tables
    join = Join(others, (), query.scope, first.scope, query.scope, query.sizes, query.control)
    assert join.forecast(first.sorted().batch).rows == pytest.approx(30_000 * 5_000, rel=0.05)
