import numpy as np
import pytest

from cqest.model.coded import BranchAnswers, CodedAtom, CodedBranch, CodedPredicate
from cqest.relations import join
from cqest.relations.witnesses import find_witnesses
from cqest.runtime.control import Control
from tests.execution.small_queries import OPERATORS, brute_force, random_query


@pytest.mark.parametrize("chunk", [4, 1 << 18])
def test_the_rows_found_join_and_pass_every_condition(monkeypatch, chunk):
    monkeypatch.setattr(join, "_CHUNK", chunk)
    checked = 0
    for seed in range(200):
        query = random_query(seed)
        branch, *others = query.branches
        truth = [] if others else sorted(brute_force(query))[:40]
        if not truth or all(atom.counted for atom in branch.atoms):
            continue
        counted = [index for index, atom in enumerate(branch.atoms) if atom.counted]
        heads, rows = (np.array([answer[at] for answer in truth], np.int32).T.copy() for at in (1, 2))
        places = np.arange(len(truth))
        answers = BranchAnswers(
            0, places, dict(zip(branch.head, heads, strict=True)), dict(zip(counted, rows, strict=True))
        )
        chosen, values = (
            answers.rows | find_witnesses(branch, answers, places, Control()),
            dict(answers.codes),
        )
        for index, atom in enumerate(branch.atoms):
            for variable, codes in atom.columns.items():
                assert (values.setdefault(variable, codes[chosen[index]]) == codes[chosen[index]]).all(), seed
        assert all(OPERATORS[c.operator](values[c.left], values[c.right]).all() for c in branch.comparisons)
        assert all(p.holds([values[v] for v in p.variables]).all() for p in branch.predicates), seed
        for atom in branch.absent:
            matches = np.ones((len(truth), atom.rows), bool)
            for variable, codes in atom.columns.items():
                matches &= values[variable][:, None] == codes
            assert not matches.any(), seed
        checked += 1
    assert checked >= 30


def test_a_predicate_sees_only_rows_that_join_and_a_long_path_is_no_blow_up():
    source, target = np.indices((6, 6), np.int32).reshape(2, -1)
    atoms = [CodedAtom("edge", {i: source, i + 1: target}, 36, False) for i in range(30)]
    atoms.append(CodedAtom("pair", {1: np.array([4, 5], np.int32), 30: np.array([0, 5], np.int32)}, 2, False))

    def holds(codes):
        assert (codes[0] >= 4).all()
        return codes[0] == 5

    branch = CodedBranch(tuple(atoms), (0,), predicates=(CodedPredicate((1,), holds, "tested"),))
    answers = BranchAnswers(0, np.arange(6), {0: np.arange(6, dtype=np.int32)}, {})
    assert find_witnesses(branch, answers, np.arange(6), Control())[30].tolist() == [1] * 6
