"""The result of an aggregate query."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from cqest.model.shown import Shown

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, kw_only=True)
class Aggregates(Shown):
    """A query's result, with an interval for each cell: P(low <= truth <= high) >= 1 - delta.

    `value`, `low` and `high` are Arrow tables with the query's column names, and the same groups in the same
    order. An exact column has the query's own type. An estimated column and its bounds are DOUBLE, and an
    unknown bound is infinite.

    `exact` means certain, and then the three tables are equal. `complete` means that no group is missing.
    `converged` implies that, and that each aggregate is within `epsilon`, as docs/aggregates.md defines it.
    """

    value: pa.Table
    low: pa.Table
    high: pa.Table
    exact: bool
    converged: bool
    complete: bool
    epsilon: float
    delta: float
    seconds: float
    _aggregated: tuple[int, ...] = field(default=(), repr=False)
    """The places of the columns that hold an aggregate."""
