import numpy as np
import pytest

from cqest.planning import rows
from cqest.planning.rows import Rows, sort_columns


@pytest.mark.parametrize("size", [1, 7, 2**30])
@pytest.mark.parametrize("in_order", [0, 1, 2, 3])
def test_rows_sort_whichever_of_their_columns_are_in_order_already(monkeypatch, size, in_order):
    monkeypatch.setattr(rows, "_BLOCK", 16)
    table = np.random.default_rng(0).integers(0, [min(size, 40), size, size], (500, 3), np.int32).tolist()
    table.sort(key=lambda row: row[:in_order])
    columns = [np.array(column, np.int32) for column in zip(*table, strict=True)]
    assert np.column_stack(sort_columns(columns, [size] * 3)).tolist() == sorted(table)
    assert np.column_stack(columns).tolist() == table


@pytest.mark.parametrize("size", [5, 100, 5000])
def test_the_statistics_of_a_column_are_the_same_dense_or_sparse(size):
    column = np.random.default_rng(0).integers(0, size, 50, np.int32)
    table, even = Rows([column], [size], 50), np.arange(size) % 2 == 0
    assert set(np.flatnonzero(table.present(0))) == set(column)
    assert table.count_among(0, even) == (column % 2 == 0).sum()
