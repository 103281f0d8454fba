"""An aggregate query as frozen data: the join that feeds it, its cells, and what is made of those.

A *column* is a place in `Conjunction.reported`. The first `Aggregation.keys` columns are the groups' keys.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Literal, NamedTuple

from cqest.model.query import Query

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from sqlglot import exp

GROUP, PLACE = "cq_g{}", "cq_place"
"""The columns by which a `Finish` reads a group's key, and its number."""

VALUE, LOW, HIGH = "cq_a{}", "cq_low{}", "cq_high{}"
"""The columns by which it reads a cell, and the ends of its interval."""

EXACT = "cq_exact{}"
"""An estimated cell in its own type, where its interval is a point that has all the digits. Else NULL."""

Kind = Literal["count", "distinct", "sum", "avg", "min", "max", "quantile"]
Pick = Literal["discrete", "below", "above", "between"]


class Term(NamedTuple):
    """A product of columns, with a sign."""

    sign: int
    columns: tuple[int, ...]


Polynomial = tuple[Term, ...]


@dataclass(frozen=True)
class Cell:
    """One aggregate, over the answers in which none of the columns `present` is NULL.

    Its argument reads `columns`. If that is a number, it is the sum of `terms`: a float if `scale` is None,
    and else exact, with so many decimals. `limits` has each part of it that the engine would compute in a
    type that can overflow, with the least magnitude that may.

    A quantile lies at `fraction` of the way through the values. It is `quantile_disc`'s choice, or the value
    below or above that place, or the interpolation between those.
    """

    kind: Kind
    present: frozenset[int]
    type: exp.DataType
    columns: tuple[int, ...] = ()
    terms: Polynomial = ()
    scale: int | None = 0
    limits: tuple[tuple[Polynomial, float], ...] = ()
    fraction: Fraction = Fraction(0)
    pick: Pick = "discrete"

    @property
    def is_one_column(self) -> bool:
        """Then the order of the argument is that of the codes."""
        return len(self.columns) == 1 and self.terms in ((), (Term(1, self.columns),))

    @property
    def is_number(self) -> bool:
        """Otherwise it is a value of its one column."""
        return self.kind in ("count", "distinct") or bool(self.terms)

    @property
    def result_scale(self) -> int | None:
        is_float = self.kind == "avg" or (self.pick == "between" and not self.type.is_type("decimal"))
        return None if is_float else self.scale


@dataclass(frozen=True)
class Finish:
    """The clauses that follow the grouping, over `GROUP` and `VALUE`.

    Each query `around` it, from the inside out, has the one before as its only FROM item.
    """

    names: tuple[str, ...]
    outputs: tuple[exp.Expr, ...]
    having: exp.Expr | None = None
    order: tuple[exp.Expr, ...] = ()
    limit: int | None = None
    offset: int = 0
    distinct: bool = False
    around: tuple[exp.Expr, ...] = ()


@dataclass(frozen=True)
class Aggregation:
    """`scales` has the decimals of each numeric column, or None for floats.

    `rows` counts all the answers. The cells `estimable` may have intervals, and each output reads at most
    `most_read` of them. If it `selects`, they decide which groups are returned.
    """

    query: Query
    keys: int
    cells: tuple[Cell, ...]
    rows: Cell
    scales: Mapping[int, int | None]
    finish: Finish
    estimable: frozenset[int] = frozenset()
    most_read: int = 1
    selects: bool = False


@dataclass(frozen=True)
class AggregateQuery:
    """The engine can run `text`. It must, for this `reason`, if there is no `aggregation`.

    With `patience`, the reason is a guess, which is wrong if the engine takes more than so many seconds.
    `aggregated` has the places of the outputs that hold an aggregate.
    """

    text: str
    columns: tuple[tuple[str, exp.DataType], ...]
    aggregated: tuple[int, ...]
    aggregation: Aggregation | None
    reason: str = ""
    patience: float | None = None
    parameters: Mapping[str, object] = field(default_factory=dict)

    @property
    def with_parameters(self) -> Aggregation | None:
        found = self.aggregation
        return found and replace(found, query=replace(found.query, parameters=self.parameters))


class Figures(NamedTuple):
    """A cell in each of some groups. With `low` and `high`, these are floats.

    Otherwise `value` is exact: floats, integers with the cell's `result_scale`, or codes of its column.
    """

    value: NDArray
    null: NDArray
    low: NDArray | None = None
    high: NDArray | None = None

    @property
    def is_open(self) -> NDArray:
        """Where the interval is no point."""
        assert self.low is not None and self.high is not None
        return self.low < self.high


@dataclass(frozen=True, eq=False)
class Groups:
    """The codes of each key, and the figures of each cell. `stopped` may say why they have not converged."""

    keys: Sequence[NDArray]
    count: int
    figures: tuple[Figures, ...]
    complete: bool
    converged: bool
    stopped: str

    @property
    def estimated(self) -> frozenset[int]:
        return frozenset(cell for cell, figures in enumerate(self.figures) if figures.low is not None)
