"""The result of an aggregate query."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from cqest.model.shown import Shown

if TYPE_CHECKING:
    import pyarrow as pa


@dataclass(frozen=True, kw_only=True)
class Aggregates(Shown):
    """A query's result, with an interval for each cell: P(low ≤ truth ≤ high) ≥ 1 − δ.

    It is frozen, and prints as one table. An exact column has the query's own type. An estimated column and
    its bounds are DOUBLE, and an unknown bound is infinite.

    Attributes:
        value: An Arrow table with the query's column names.
        low: The lower bounds, with the same columns, and the same groups in the same order.
        high: The upper bounds, likewise.
        exact: The result is certain, and the three tables are equal.
        converged: It is complete, and each aggregate is within `epsilon`.
        complete: No group is missing.
        epsilon: As given.
        delta: As given.
        seconds: The time of the whole call.

    Examples:
        >>> import cqest
        >>> result = cqest.estimate_aggregates("SELECT max(x + y) AS top FROM range(9) a(x), range(9) b(y)")
        >>> result.exact, result.value.to_pylist(), result.low == result.high
        (True, [{'top': 16}], True)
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
