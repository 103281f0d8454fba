import math
import operator
from functools import reduce
from itertools import product

import numpy as np
import pytest

from cqest.counting.exact.count import count_rows
from cqest.relations.rows import Rows
from cqest.relations.semirings import INTEGERS, Bits, Counts, Logarithms
from cqest.relations.sums import Factor, Semiring, sum_up
from cqest.relations.table import Table
from cqest.relations.tree import JoinTree
from cqest.runtime.control import Control

SCOPES = [(0, 1, 2), (0, 1), (2, 3), (2,), (1, 4)]


def random_tree(rng):
    """A join tree with a key of two columns, and the rows of its join, each as a row of every table."""
    tables = [
        Table(scope, Rows(list(rng.integers(0, 2, (len(scope), 4), np.int32)), [2] * len(scope), 4))
        for scope in SCOPES
    ]
    tree, joined = JoinTree.of(tables, int(rng.integers(len(tables)))), []
    for rows in product(range(4), repeat=len(tables)):
        pairs = {(v, t.column(v)[row]) for t, row in zip(tree.tables, rows, strict=True) for v in t.variables}
        if len(pairs) == len(dict(pairs)):
            joined.append(rows)
    return tree, joined


@pytest.mark.parametrize(
    ("semiring", "plus", "times"),
    [
        (INTEGERS, operator.add, operator.mul),
        (Counts(np.float64, Control()), operator.add, operator.mul),
        (Counts(np.uint64, Control(), 7), lambda a, b: (a + b) % 7, operator.mul),
        (Logarithms(Control()), np.logaddexp, operator.add),
        (Bits(), operator.or_, operator.and_),
        (Semiring(np.minimum, np.add, math.inf, 0, np.float64), min, operator.add),
    ],
    ids=["integers", "floats", "residues", "logarithms", "bits", "least sum"],
)
def test_the_last_message_is_the_join_grouped_by_the_roots_key(semiring, plus, times):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        tree, joined = random_tree(rng)
        root = tree.tables[-1]
        values = {
            at: rng.integers(1, 7, 4) for at in range(len(SCOPES)) if at == seed % 5 or rng.random() < 0.5
        }
        truth = [semiring.zero] * 2
        for rows in joined:
            group = root.rows.columns[0][rows[-1]]
            truth[group] = plus(truth[group], reduce(times, (int(values[at][rows[at]]) for at in values)))
        factors = {at: Factor.of_rows(own.astype(semiring.dtype)) for at, own in values.items()}
        found = sum_up(tree.for_sums(root.variables[:1]), semiring, Control(), values=factors)[-1]
        assert found.tolist() == pytest.approx(truth), seed


@pytest.mark.parametrize("bits", [3, 11, 20, 40, 63])
def test_multiplicities_are_exact_past_floats_and_words(bits):
    for seed in range(12):
        rng = np.random.default_rng(seed)
        tree, joined = random_tree(rng)
        times = {at: rng.integers(1, 2**bits, 4) for at in range(len(SCOPES)) if at != seed % 7}
        truth = sum(math.prod(int(times[at][rows[at]]) for at in times) for rows in joined)
        assert count_rows(tree.for_sums(), Control(), times) == truth, seed


@pytest.mark.parametrize("rows", [2, 5000])
def test_multiplicities_are_exact_past_the_range_of_floats(rows):
    table = Table((0,), Rows([np.arange(rows, dtype=np.int32) % 2], [2], rows))
    times = dict.fromkeys(range(18), np.full(rows, 2**62 + 1))
    nodes = JoinTree.of([table] * 18, 0).for_sums()
    assert count_rows(nodes, Control(), times) == 2 * (rows // 2 * (2**62 + 1)) ** 18
