import numpy as np

from cqest.arrays.ranges import expand_ranges
from cqest.model.query import Comparison
from cqest.relations.checks import comparing, passing
from cqest.relations.range_index import RangeIndex, Ranges
from cqest.relations.table import Batch, Table
from cqest.runtime.control import Control
from tests.execution.small_queries import OPERATORS

KEYS, OWN, PROBED = [0, 9], (1, 2, 3, 4), (5, 6, 7, 8)


def random_search(seed):
    """An index on up to five comparisons, its probes, and whether each probe matches each of its rows."""
    rng = np.random.default_rng(seed)
    size, key = int(rng.choice([2, 9, 200])), KEYS[: rng.integers(3)]

    def batch(variables):
        count = int(rng.integers(0, 90))
        base = rng.integers(0, size, count)
        # Columns rise together, as the ends of a band do, or nearly, or not at all.
        columns = {v: base + rng.integers(0, rng.choice([1, 3, size]), count) for v in variables}
        columns |= {variable: rng.integers(0, 3, count) for variable in KEYS}
        return Batch({v: column.astype(np.int32) for v, column in columns.items()}, count)

    comparisons = []
    for _ in range(rng.integers(1, 6)):
        left, right = rng.permutation([rng.choice(OWN), rng.choice(PROBED)]).tolist()
        comparisons.append(Comparison(left, str(rng.choice(list(OPERATORS))), right, "compared"))
    table, probes = Table.of(batch(OWN), (*key, *OWN), [3 * size] * 10).distinct(), batch(PROBED)
    index = RangeIndex(table, key, list(map(comparing, comparisons)), Control())
    values = {v: probes.columns[v][:, None] for v in PROBED} | {v: index.table.column(v) for v in OWN}
    tests = [OPERATORS[c.operator](values[c.left], values[c.right]) for c in comparisons]
    tests += [probes.columns[v][:, None] == index.table.column(v) for v in key]
    return index, probes, np.logical_and.reduce(tests)


def test_each_match_is_in_just_one_range():
    for seed in range(300):
        index, probes, matches = random_search(seed)
        found = np.zeros(matches.shape, int)
        parts = list(index.ranges(probes))
        for ranges in [Ranges.by_owner(parts)] if seed % 2 else parts:
            which, places = expand_ranges(ranges.low, ranges.high)
            owners, rows = ranges.owners[which], places if ranges.rows is None else ranges.rows[places]
            pairs = Batch(probes.take(owners).columns | index.table.batch.take(rows).columns, len(rows))
            kept = passing(index.untested, pairs)
            np.add.at(found, (owners[kept], rows[kept]), 1)
        assert (found == matches).all(), seed
        assert (index.has_match(probes) == matches.any(axis=1)).all(), seed
