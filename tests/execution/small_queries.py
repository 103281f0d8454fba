"""Random small coded queries of every shape, and their answers by brute force."""

import operator
from itertools import product

import numpy as np

from cqest.model.coded import CodedAtom, CodedBranch, CodedPredicate, CodedQuery
from cqest.model.query import Comparison

OPERATORS = {"<": operator.lt, "<=": operator.le, "<>": operator.ne}
VARIABLES = 5


def random_query(seed, size=3):
    """One to three branches over variables of `size` values: cyclic, projected, counted or mixed."""
    rng = np.random.default_rng(seed)
    count, outputs = int(rng.choice([1, 1, 1, 2, 3])), int(rng.integers(0, 4))
    one_group = count > 1 and rng.random() < 0.7
    branches = [
        _random_branch(
            rng, index * VARIABLES, size, outputs if one_group else None, 0 if one_group else index
        )
        for index in range(count)
    ]
    return CodedQuery(tuple(branches), (size,) * (VARIABLES * count), {})


def _random_atom(rng, variables, size, counted, name):
    chosen = rng.choice(
        variables, min(len(variables), rng.choice(4, p=[0.04, 0.1, 0.7, 0.16])), replace=False
    )
    rows = int(rng.integers(1, 2 + size ** len(chosen))) if rng.random() > 0.02 else 0
    return CodedAtom(name, {int(v): rng.integers(0, size, rows, np.int32) for v in chosen}, rows, counted)


def _random_branch(rng, first, size, outputs, group):
    share = 0 if outputs is not None else rng.choice([0, 0, 0.4, 1])
    variables = list(range(first, first + VARIABLES))
    atoms = [
        _random_atom(rng, variables, size, rng.random() < share, f"t{i}") for i in range(rng.integers(2, 7))
    ]
    atoms.append(CodedAtom("all", {first: np.arange(size, dtype=np.int32)}, size, bool(share == 1)))
    used = sorted({variable for atom in atoms for variable in atom.columns})
    head = [int(v) for v in rng.choice(used, rng.integers(1, 5) if outputs is None else outputs)]
    if outputs is None:
        head = sorted({*head, *(v for atom in atoms if atom.counted for v in atom.columns)})
    pairs = [[int(v) for v in rng.choice(used, 2)] for _ in range(3)]
    comparisons = [
        Comparison(left, str(rng.choice(list(OPERATORS))), right, "compared")
        for left, right in pairs[:2]
        if left != right and rng.random() < 0.3
    ]
    predicate = CodedPredicate(tuple(pairs[2]), lambda codes: (codes[0] + 2 * codes[1]) % 4 != 1, "tested")
    absent = [_random_atom(rng, used, size, False, "not")] if rng.random() < 0.15 else []
    predicates = (predicate,) if rng.random() < 0.2 else ()
    return CodedBranch(tuple(atoms), tuple(head), tuple(absent), tuple(comparisons), predicates, group)


def brute_force(query):
    """The set of (group, head values, rows of the counted atoms)."""
    answers = set()
    for branch in query.branches:
        used = sorted({variable for atom in branch.atoms for variable in atom.columns})
        grid = np.array(list(product(*(range(query.sizes[v]) for v in used))), np.int32)
        values = dict(zip(used, grid.T, strict=True))

        def matches(atom, values=values, grid=grid):
            equal = np.ones((len(grid), atom.rows), bool)
            for variable, column in atom.columns.items():
                equal &= values[variable][:, None] == column
            return equal

        matching = [matches(atom) for atom in branch.atoms]
        conditions = [rows.any(axis=1) for rows in matching]
        conditions += [~matches(atom).any(axis=1) for atom in branch.absent]
        conditions += [OPERATORS[c.operator](values[c.left], values[c.right]) for c in branch.comparisons]
        conditions += [p.holds([values[v] for v in p.variables]) for p in branch.predicates]
        for at in np.flatnonzero(np.logical_and.reduce(conditions)):
            head = tuple(int(values[variable][at]) for variable in branch.head)
            rows = [
                np.flatnonzero(m[at]).tolist()
                for m, a in zip(matching, branch.atoms, strict=True)
                if a.counted
            ]
            answers.update((branch.group, head, chosen) for chosen in product(*rows))
    return answers


def named(problem, answers):
    """The engine's answers in the form of `brute_force`, in order."""
    found = [None] * len(answers)
    for part in problem.split(answers):
        branch = problem.query.branches[part.branch]
        for at, position in enumerate(part.positions):
            head = tuple(int(part.codes[variable][at]) for variable in branch.head)
            found[position] = (branch.group, head, tuple(int(rows[at]) for rows in part.rows.values()))
    return found
