"""What a SQL engine provides, so that counts and samples can stay inside it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import Any, Protocol

import pyarrow as pa
from sqlglot import exp

from cqest.model.errors import CqestError
from cqest.runtime.control import Control
from cqest.sql.trees import Tree


class Dialect(Protocol):
    """The expressions and the facts about types in which engines differ."""

    widest: int
    """The largest weight that `quotient` takes."""

    def integer_type(self, *, wide: bool) -> exp.DataType:
        """Signed integers of 64 bits, or if `wide` of 38 digits."""

    def total(self, value: Tree) -> Tree:
        """The aggregate that sums integers, with room for 38 digits."""

    def quotient(self, dividend: Tree, divisor: Tree) -> Tree:
        """Integer division."""

    def hashed(self, values: Sequence[Tree]) -> Tree:
        """An integer that is not negative, and is the same for equal values."""

    def ascending(self, key: Tree) -> Tree:
        """A sort key that no setting changes."""

    def spelling(self, value: Tree) -> Tree:
        """An expression that tells apart values that are equal but not identical."""

    def packed(self, value: Tree, type_: exp.DataType) -> Tree:
        """A field in a form that can be hashed and sorted, and that GROUP BY leaves as it is."""

    def unpacked(self, value: Tree, type_: exp.DataType) -> Tree: ...

    def can_group(self, type_: exp.DataType) -> bool:
        """Whether joins, GROUP BY, ORDER BY and `hashed` agree on which values are equal."""

    def has_many_spellings(self, type_: exp.DataType) -> bool:
        """Whether equal values might differ even without a collation."""


class SqlEngine(Protocol):
    """Runs statements with the query's parameters. `part` names a statement in errors."""

    name: str

    failure: CqestError | None
    """The error of a statement that has failed, unless it ran out of time."""

    row_counts: dict[tuple[Tree, Tree | None], int]
    """Those of each source and filter that are known so far."""

    @property
    def dialect(self) -> Dialect: ...

    @property
    def control(self) -> Control: ...

    @property
    def schema(self) -> pa.Schema:
        """Of a sample."""

    def lend(self, table: pa.Table) -> AbstractContextManager[Tree]:
        """A FROM item that reads `table`."""

    def numbers(self, statement: Tree, part: str) -> list[tuple[Any, ...]]:
        """A small result, with integers of any width as Python's."""

    def table(self, statement: Tree, part: str) -> pa.Table: ...

    def sampled(self, statement: Tree, part: str) -> pa.Table:
        """A result whose first columns are those of `schema`, and hold the values unchanged."""
