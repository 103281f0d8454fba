"""The forms in which an index holds its columns. Each covers all the rows of a table, in their order."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, partial
from math import ceil, floor
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from sqlglot import exp

from cqest.arrays.ranges import rows_by_key, tally
from cqest.arrays.types import Codes, Mask
from cqest.backends.duckdb.catalog import DuckDBCatalog
from cqest.backends.duckdb.client import collation
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.export import has_one_equality
from cqest.backends.duckdb.index.constants import is_ranked
from cqest.backends.duckdb.index.database import shows_copied_rows
from cqest.backends.duckdb.index.state import Sized, State
from cqest.backends.duckdb.ranking import Equality, rank
from cqest.backends.duckdb.scans import Scan, ScanColumn
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.columns import MAX_ROWS, ArrowColumn, IntegerColumn, take
from cqest.encoding.dictionaries import Dictionary, encode
from cqest.encoding.representatives import Representatives
from cqest.model.coded import Kept
from cqest.model.errors import QueryError
from cqest.model.indexed import Order
from cqest.model.query import ROW, Atom, Variable
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.catalog import ColumnInfo
from cqest.sql.trees import Tree

_DENSE = 4
"""Values a row: up to here a column has a count for each value, and can be put in order by counting."""


@dataclass(frozen=True, eq=False)
class HeldTable:
    """A stored table of the copy. `columns` leaves out those that DuckDB could not get back from Arrow."""

    source: Tree
    name: str
    rows: int
    columns: Mapping[str, ColumnInfo]

    @cached_property
    def rankable(self) -> set[str]:
        return {name for name, column in self.columns.items() if is_ranked(column)}


Column = tuple[HeldTable, Tree]
"""An expression over the table's `ROW`."""


@dataclass(frozen=True, eq=False)
class Coding:
    """Ranked codes that some columns share. NULL's is the last, and `nulls` marks it where it occurs."""

    size: int
    codes: Mapping[Column, Codes]
    nulls: Mapping[Column, Mask | None]

    @property
    def parts(self) -> Iterable[Sized | None]:
        return (*self.codes.values(), *self.nulls.values())


@dataclass(frozen=True, eq=False)
class Ranked:
    """A column in the narrowest type that keeps its order: 0 for NULL, and else from 1 to `top`.

    A rank stands for one of the `texts`, or else for an integer from `low` on. `before`, if the ranks are
    dense, has the number of rows below each.
    """

    ranks: NDArray[Any]
    top: int
    low: int
    texts: pa.Array | None
    has_nulls: bool
    before: NDArray[np.uint32] | None

    @property
    def parts(self) -> Iterable[Sized | None]:
        return self.ranks, self.texts, self.before

    def place(self, value: Any) -> tuple[int, int]:
        """The least rank that is not below the value, and the least that is above it."""
        if self.texts is not None:
            first = bisect_left(self.texts, value, key=_text)
            return 1 + first, 1 + first + (first < self.top and _text(self.texts[first]) == value)
        first, end = (ceil(value), floor(value) + 1) if type(value) is Fraction else (value, value + 1)
        return min(max(first - self.low, 0), self.top) + 1, min(max(end - self.low, 0), self.top) + 1


def _text(scalar: pa.Scalar) -> str:
    """Python orders texts by code point, which is the order of their bytes in UTF-8."""
    return scalar.as_py()


@dataclass(frozen=True, eq=False)
class _Built:
    """Whatever else is kept. An array whose `id` is in its key is in `parts`, so that `id` stays taken."""

    value: Any
    parts: Sequence[Sized | None]


class Columns:
    """One call's way to the columns of a state."""

    def __init__(self, state: State, control: Control) -> None:
        self.state, self.control = state, control

    def table(self, source: Tree) -> HeldTable | None:
        """None unless it is a stored table, whose rows always come in one order."""
        if type(source) is not exp.Table:
            return None
        if (key := ("table", source)) not in self.state.facts:
            self.state.facts.setdefault(key, self._described(source))
        return self.state.facts[key]

    def _described(self, source: Tree) -> HeldTable | None:
        if trees.clauses(source) != {"this", "alias"} or source.alias_column_names:
            return None
        if not all(type(node) in (exp.Dot, exp.Identifier) for node in trees.nodes(source.this)):
            return None
        path = tuple(part.name for part in source.parts)
        with self.state.reading(self.control) as snapshot, suppress(QueryError):
            relation = DuckDBCatalog(snapshot, {}, {}).relation(path, None)
            if relation and (relation.row_id or (relation.view and shows_copied_rows(relation.view.query))):
                ((rows,),) = snapshot.rows(write(trees.select([trees.count_rows()], [source])))
                types = snapshot.bind(write(trees.select_all(source))).types
                columns = {
                    info.name: info
                    for info, type_ in zip(relation.columns, types, strict=True)
                    if has_one_equality(info.type) and collation(type_) is not None
                }
                return HeldTable(source, path[-1], rows, columns) if rows <= MAX_ROWS else None
        return None

    def coding(self, columns: Sequence[Column], variable: Variable, equality: Equality) -> Coding:
        """`variable` gives the columns' type."""
        key = ("coding", frozenset(columns), equality)
        return self.state.kept(key, self.control, partial(self._coded, columns, variable, equality))

    def _coded(self, columns: Sequence[Column], variable: Variable, equality: Equality) -> Coding:
        scans = {table: _scan(table) for table, _ in columns}
        read = [scans[table].key(value, variable) for table, value in columns]
        with self.state.reading(self.control) as snapshot:
            for scan in scans.values():
                scan.read(snapshot, {}, sum(other.nbytes for other in scans.values()), False)
            dictionary = self._encoded(snapshot, read, equality, f"coding {variable.name}")
        # Integers are mostly their own codes, whatever they are joined to. Then they share an order too.
        others = [item for item in self.state.items() if type(item) is Coding]
        codes = {}
        for column, own in zip(columns, dictionary.codes, strict=True):
            earlier = (other.codes[column] for other in others if column in other.codes)
            codes[column] = next((known for known in earlier if np.array_equal(known, own)), own)
        return Coding(dictionary.size, codes, dict(zip(columns, dictionary.nulls, strict=True)))

    def _encoded(
        self, snapshot: Snapshot, read: list[ScanColumn], equality: Equality, part: str
    ) -> Dictionary:
        ranking = partial(rank, snapshot, read, equality, {}, part)
        by_bytes = equality is Equality.BYTES
        return encode([c.data for c in read], ranking, self.control, part, by_bytes=by_bytes, ranked=True)

    def ranked(self, table: HeldTable, name: str) -> Ranked:
        """Of a column of text without a collation, or of a type that `export.fits_integers`."""
        return self.state.kept(("ranked", table, name), self.control, partial(self._ranked, table, name))

    def _ranked(self, table: HeldTable, name: str) -> Ranked:
        scan, part = _scan(table), f"ranking {table.name}.{name}"
        column = scan.key(trees.column(name, ROW), Variable(name, table.columns[name].type))
        with self.state.reading(self.control) as snapshot:
            scan.read(snapshot, {}, 0, False)
            if isinstance(column.data, IntegerColumn):
                values, nulls, texts = column.data.values, column.data.nulls, None
                low, high = column.data.low or 0, column.data.high or 0
            else:
                dictionary = self._encoded(snapshot, [column], Equality.BYTES, part)
                (values,), (nulls,) = dictionary.codes, dictionary.nulls
                low, high = 0, (dictionary.size - 1 - (nulls is not None) if table.rows else -1)
                rows = Representatives(values, dictionary.size).rows[: high + 1]
                texts = take(column.data.array, rows).cast(pa.large_string()).combine_chunks()
        top = high - low + 1
        if top >= 2**64 - 1:  # No word has room for NULL too, so the ranks are Python's integers.
            ranks = values.astype(object) - (low - 1)
        else:
            ranks = values.astype(np.min_scalar_type(top + 1))
            ranks -= ranks.dtype.type((low - 1) % (1 << 8 * ranks.itemsize))
        if nulls is not None:
            ranks[nulls] = 0
        before = None
        if top <= min(_DENSE * table.rows, MAX_ROWS - 1):
            before = _starts(tally(ranks, top + 1))
        return Ranked(ranks, top, low, texts, nulls is not None, before)

    def values(self, table: HeldTable, value: Tree) -> ScanColumn:
        """As Arrow has them, for samples and for the conditions that DuckDB evaluates."""

        def read() -> _Built:
            scan = _scan(table)
            column = scan.value(value)
            with self.state.reading(self.control) as snapshot:
                scan.read(snapshot, {}, 0, False)
            assert isinstance(column.data, ArrowColumn)
            if (
                len(column.data.chunks) > 1 and column.data.nbytes < 2**31
            ):  # Rows are quicker to take from one.
                with suppress(pa.ArrowException):
                    column.data.chunks = [pa.concat_arrays(column.data.chunks)]
            return _Built(column, [column.data])

        return self.state.kept(("values", table, value), self.control, read).value

    def order(self, codes: NDArray[Any], dropped: Mask | None = None) -> Order:
        """Of held codes or ranks. The `dropped` rows, which have the last code, are in no range."""

        def build() -> _Built:
            size = int(codes.max(initial=0)) + 1
            self.control.reserve(8 * size + 5 * len(codes), "the order of a column")
            counts = tally(codes, size)
            starts = _starts(counts)
            rows = rows_by_key(codes, starts) if (codes[1:] < codes[:-1]).any() else None
            if dropped is not None:
                counts[-1], starts[-2:] = 0, starts[-3]
            return _Built(Order(starts, rows, int(counts.max())), [starts, rows, codes])

        return self.state.kept(("order", id(codes), dropped is None), self.control, build).value

    def derived(self, codes: Iterable[Codes]) -> Kept:
        """Where the sorted forms of some held codes of one table are kept."""
        held = {id(column): column for column in codes}
        found = self.state.kept(("derived", frozenset(held)), self.control, partial(Kept, held, {}))
        self.state.growing[found] = len(found.parts)
        return found

    def representatives(self, codes: Codes, size: int) -> Representatives:
        def build() -> _Built:
            found = Representatives(codes, size)
            return _Built(found, [found.rows, codes])

        return self.state.kept(("representatives", id(codes), size), self.control, build).value


def _starts(counts: NDArray[np.uint32]) -> NDArray[np.uint32]:
    """(size + 2,): the rows before each key. The range of the key after the last is empty."""
    starts = np.zeros(len(counts) + 2, np.uint32)
    np.cumsum(counts, out=starts[1:-1])
    starts[-1] = starts[-2]
    return starts


def _scan(table: HeldTable) -> Scan:
    return Scan(table.source, (), [Atom(table.name, table.source, None, (), True)])
