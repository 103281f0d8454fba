import numpy as np
import pytest

from cqest.relations.rows import Rows


@pytest.mark.parametrize("size", [5, 100, 5000])
def test_the_statistics_of_a_column_are_the_same_dense_or_sparse(size):
    column = np.random.default_rng(0).integers(0, size, 50, np.int32)
    table, even = Rows([column], [size], 50), np.arange(size) % 2 == 0
    assert set(np.flatnonzero(table.present(0))) == set(column)
    assert table.count_among(0, even) == (column % 2 == 0).sum()
