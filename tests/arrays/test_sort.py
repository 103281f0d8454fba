import numpy as np
import pytest

from cqest.arrays import sort
from cqest.arrays.sort import sort_columns


@pytest.mark.parametrize("size", [1, 7, 2**30])
@pytest.mark.parametrize("in_order", [0, 1, 2, 3])
def test_rows_sort_whichever_of_their_columns_are_in_order_already(monkeypatch, size, in_order):
    monkeypatch.setattr(sort, "_BLOCK", 16)
    table = np.random.default_rng(0).integers(0, [min(size, 40), size, size], (500, 3), np.int32).tolist()
    table.sort(key=lambda row: row[:in_order])
    columns = [np.array(column, np.int32) for column in zip(*table, strict=True)]
    assert np.column_stack(sort_columns(columns, [size] * 3)).tolist() == sorted(table)
    assert np.column_stack(columns).tolist() == table
