"""One read of a source under its filters, with the columns that all its aliases need."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from numpy.typing import NDArray
from sqlglot import exp

from cqest.arrays.ranges import expand_ranges
from cqest.backends.duckdb import export
from cqest.backends.duckdb.dialect import ascending, data_type, write
from cqest.backends.duckdb.failures import FailedOnData
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.encoding.columns import MAX_ROWS, ArrowColumn, IntegerColumn
from cqest.model.errors import CqestError, LimitError, QueryError, UnsupportedError, WrongGuess
from cqest.model.query import Atom, Variable
from cqest.sql import trees
from cqest.sql.trees import Tree

_BUCKETS = 1 << 16
_CROWDING = 8


class TooManyRows(LimitError):
    """cqest cannot hold a scan's rows. The statement has not failed, so the transaction is alive."""


@dataclass(eq=False)
class ScanColumn:
    """One expression of a scan. `type` is known only in a scan that has an `ArrowColumn`.

    If `is_output`, nothing but a sample reads it. `rows` lists the scan's rows that `data` has, unless all.
    """

    value: Tree
    source: Tree
    data: IntegerColumn | ArrowColumn
    bound_type: DuckDBPyType | None = None
    is_output: bool = True
    rows: NDArray[np.int64] | None = None

    @property
    def type(self) -> DuckDBPyType:
        assert self.bound_type is not None
        return self.bound_type


@dataclass(eq=False)
class Scan:
    """The rows that pass any of `filters`. `ordered` makes their order depend on their values alone.

    `hashed` has choices of outputs, whose hash gives each row a `bucket`. A bucket's rows lie together.
    So the outputs can be left out at first, and `fetch` finds those of a few rows by reading their buckets.
    """

    source: Tree
    filters: tuple[Tree, ...]
    atoms: list[Atom] = field(default_factory=list)
    ordered: bool = False
    distinct: bool = False
    rows: int = 0
    columns: dict[tuple[Tree, bool], ScanColumn] = field(default_factory=dict)
    hashed: tuple[Sequence[Tree], ...] = ()
    bucket: ScanColumn | None = None
    counts: NDArray[np.int64] | None = None
    _null_members: list[ScanColumn] = field(default_factory=list)
    _bucket_sizes: NDArray[np.int64] | None = None

    def __post_init__(self) -> None:
        self._verdicts = (
            self._column(_bit_mask(self.filters), integer=True) if len(self.filters) > 1 else None
        )

    @property
    def part(self) -> str:
        return f"the scan of {self.atoms[0].name}"

    @property
    def nbytes(self) -> int:
        return sum(column.data.nbytes for column in self.columns.values())

    def key(self, value: Tree, variable: Variable) -> ScanColumn:
        """Ask for a column to be coded."""
        integer = export.fits_integers(variable.type, verbatim=variable.verbatim)
        return self._column(export.as_key(value, variable.type), integer=integer)

    def refuse_null_members(self, value: Tree) -> None:
        """A UNION whose member is NULL is not NULL and yet equals nothing, which no code can express."""
        odd = trees.all_of([trees.is_not_null(value), trees.is_null(trees.binary(value, exp.EQ, value))])
        self._null_members.append(self._column(odd, integer=True))

    def passing(self, condition: Tree | None) -> NDArray[np.bool_] | None:
        """Which rows pass one of the filters, or None if all do."""
        if self._verdicts is None or condition is None:
            return None
        assert isinstance(self._verdicts.data, IntegerColumn)
        return self._verdicts.data.values & (1 << self.filters.index(condition)) != 0

    def value(self, value: Tree) -> ScanColumn:
        """Ask for a column whose values are wanted later."""
        return self._column(value, integer=False)

    def output(self, value: Tree) -> ScanColumn:
        """Ask for a column whose values only a sample wants."""
        return self._column(value, integer=False, is_output=_is_stored(value))

    def drop_repeats(self) -> None:
        """Forget what was read, and have the next read give equal rows once."""
        self.distinct, self.rows = True, 0
        for column in self.columns.values():
            column.data = type(column.data)()

    def read(
        self,
        snapshot: Snapshot,
        parameters: Mapping[str, object],
        held: int,
        guarded: bool,
        late: bool = False,
    ) -> None:
        """Fill the columns, given that earlier scans hold `held` bytes. `late` leaves outputs to `fetch`.

        If `guarded`, a column that fails on some row raises `FailedOnData`, and does not fail the statement.
        """
        snapshot.control.report(f"reading {self.atoms[0].name}")
        if self.hashed:
            self._choose_bucket(snapshot, parameters, late)
        columns = self._in_order()
        if any(isinstance(column.data, ArrowColumn) for column in columns):
            select = write(trees.select([column.value for column in columns], [self.source]))
            for column, type_ in zip(columns, snapshot.bind(select, parameters).types, strict=True):
                column.bound_type = type_
        if not columns:
            count = trees.select([trees.count_rows()], [self.source], self._where())
            ((self.rows,),) = snapshot.rows(write(count), parameters, self.part)
            snapshot.control.check()
        elif late and self.bucket:
            if len(early := [column for column in columns if not column.is_output]) > 1:
                self._fill(snapshot, parameters, early, self._where(), held, guarded, False)
        else:
            grouped = all(atom.grouped for atom in self.atoms)
            self.counts = self._fill(snapshot, parameters, columns, self._where(), held, guarded, grouped)
        cap = self.atoms[0].cap
        if cap is not None and (self.rows if self.counts is None else self.counts.sum()) > cap:
            raise WrongGuess
        if any(isinstance(column.data, IntegerColumn) and column.data.high for column in self._null_members):
            raise UnsupportedError(
                f"a key of {self.atoms[0].name} is a UNION value whose member is NULL; "
                "join on union_tag and union_extract instead"
            )

    def fetch(
        self, snapshot: Snapshot, parameters: Mapping[str, object], rows: NDArray[Any], guarded: bool
    ) -> None:
        """Fill the outputs that a late `read` left out, for these rows at least."""
        sizes = self._bucket_sizes
        assert sizes is not None and self.bucket is not None
        ends = np.cumsum(sizes)
        wanted = np.zeros(_BUCKETS, np.bool_)
        wanted[np.searchsorted(ends, rows, "right")] = True
        bits = trees.cast(
            exp.Literal.string(np.where(wanted, b"1", b"0").tobytes().decode()), trees.named_type("BIT")
        )
        is_wanted = trees.binary(
            trees.call("system.main.get_bit", bits, self.bucket.value), exp.EQ, trees.number(1)
        )
        where = trees.all_of(filter(None, [self._where(), is_wanted if len(rows) else exp.false()]))
        columns = [c if c.is_output else replace(c, data=type(c.data)()) for c in self._in_order()]
        self._fill(snapshot, parameters, columns, where, 0, guarded, False)
        if (np.bincount(_values(columns[0]), minlength=_BUCKETS) != sizes * wanted).any():
            raise CqestError(f"the rows of {self.atoms[0].name} changed while they were being read")
        _, fetched = expand_ranges((ends - sizes)[wanted], ends[wanted])
        for column in columns:
            column.rows = fetched

    def _choose_bucket(self, snapshot: Snapshot, parameters: Mapping[str, object], late: bool) -> None:
        """The first choice that spreads the rows well. Any function of a row would be right."""
        for values in self.hashed:
            self.bucket = ScanColumn(
                export.bucket(values, _BUCKETS), self.source, IntegerColumn(), is_output=False
            )
            if values is self.hashed[-1] and not late:
                break
            outputs = [self.bucket.value, trees.count_rows()]
            statement = trees.select(outputs, [self.source], self._where(), group=[trees.number(1)])
            buckets, counts = snapshot.table(write(statement), parameters, self.part).columns
            sizes = self._bucket_sizes = np.zeros(_BUCKETS, np.int64)
            sizes[buckets.to_numpy()] = counts.to_numpy()
            self.rows = int(sizes.sum())
            if self.rows > (self.atoms[0].cap or math.inf):
                raise WrongGuess
            if np.square(sizes, dtype=float).sum() <= _CROWDING * self.rows * (1 + self.rows / _BUCKETS):
                break

    def _in_order(self) -> list[ScanColumn]:
        """The order of the rows by these is the same with and without the outputs."""
        columns = list(self.columns.values())
        return (
            [self.bucket, *sorted(columns, key=lambda column: column.is_output)] if self.bucket else columns
        )

    def _fill(
        self,
        snapshot: Snapshot,
        parameters: Mapping[str, object],
        columns: list[ScanColumn],
        where: Tree | None,
        held: int,
        guarded: bool,
        grouped: bool,
    ) -> NDArray[np.int64] | None:
        """If `grouped`, equal rows are read once, and their numbers are returned."""
        tried = [column for column in columns if guarded and self._can_try(snapshot, column, parameters)]
        row_bytes = 4 * len(columns)  # At the least: each row has a code, or a place in a sample's source.
        max_rows = min(MAX_ROWS, snapshot.control.memory // row_bytes)
        counts, self.rows = [np.empty(0, np.int64)], 0

        def take(batch: pa.RecordBatch) -> None:
            if tried and batch.column(len(columns)).null_count:
                raise FailedOnData.caught(self.part)
            self.rows += batch.num_rows
            if self.rows > MAX_ROWS:
                raise TooManyRows(f"{self.part} has more than {MAX_ROWS:,} rows; filter it further")
            try:
                nbytes = sum(column.data.nbytes for column in columns) + batch.nbytes
                snapshot.control.reserve(held + max(nbytes, self.rows * row_bytes), self.part)
            except LimitError as error:
                raise TooManyRows(*error.args) from None
            for column, chunk in zip(columns, batch.columns, strict=False):
                column.data.append(chunk, max_rows)
            if grouped:
                counts.append(batch.columns[-1].to_numpy())

        schema = snapshot.scan(
            write(self._select(columns, tried, where, grouped)), parameters, self.part, max_rows, take
        )
        for column, arrow_field in zip(columns, schema, strict=False):
            column.data.finish(arrow_field)
        return np.concatenate(counts) if grouped else None

    def _column(self, value: Tree, integer: bool, is_output: bool = False) -> ScanColumn:
        if (found := self.columns.get((value, integer))) is None:
            found = ScanColumn(value, self.source, IntegerColumn() if integer else ArrowColumn())
            self.columns[value, integer] = found
        found.is_output &= is_output
        return found

    def _can_try(self, snapshot: Snapshot, column: ScanColumn, parameters: Mapping[str, object]) -> bool:
        if _is_stored(column.value) or (self.bucket and column.value is self.bucket.value):
            return False
        try:
            snapshot.bind(write(trees.select([_null_if_failing(column.value)], [self.source])), parameters)
        except QueryError:  # TRY takes no subquery.
            return False
        return True

    def _select(
        self, columns: list[ScanColumn], tried: list[ScanColumn], where: Tree | None, grouped: bool
    ) -> Tree:
        """If any columns are `tried`, one more is NULL where one of them fails. Counts come last."""
        outputs = []
        for column in columns:
            output = column.value if column.bound_type is None else export.lossless(column.value, column.type)
            outputs.append(trees.call("TRY", output) if column in tried else output)
        if tried:
            fine = trees.all_of(trees.is_not_null(_null_if_failing(column.value)) for column in tried)
            outputs.append(trees.case(fine, exp.true()))
        named = [trees.aliased(output, f"cq_c{i}") for i, output in enumerate(outputs)]
        places = [trees.number(i + 1) for i in range(len(named) * grouped)]
        named += [trees.aliased(trees.count_rows(), "cq_count")] * grouped
        select = trees.select(named, [self.source], where, distinct=self.distinct, group=places)
        if not self.ordered:
            return select
        keys = [key for i, column in enumerate(columns) for key in _order(trees.column(f"cq_c{i}"), column)]
        return trees.select([exp.Star()], [trees.from_item(select, "cq_scan")], order=map(ascending, keys))

    def _where(self) -> Tree | None:
        conditions = [trees.any_of(self.filters)] if self.filters else []
        # Only columns: DuckDB might try an expression on rows that the filter is there to keep from it.
        conditions += [
            trees.is_not_null(binding.value)
            for binding in self.atoms[0].bindings
            if _is_stored(binding.value) and all(_drops_null(atom, binding.value) for atom in self.atoms)
        ]
        return trees.all_of(conditions) if conditions else None


def _bit_mask(conditions: Sequence[Tree]) -> Tree:
    zero = trees.number(0)
    bits: list[Tree] = [trees.case(holds, trees.number(1 << i), zero) for i, holds in enumerate(conditions)]
    return reduce(lambda left, right: exp.Add(this=left, expression=right), bits)


def _null_if_failing(value: Tree) -> Tree:
    return trees.call("TRY", trees.call("system.main.list_value", value))


def _values(column: ScanColumn) -> NDArray[Any]:
    assert isinstance(column.data, IntegerColumn)
    return column.data.values


def _is_stored(value: Tree) -> bool:
    return trees.stored_column(value) is not None


def _drops_null(atom: Atom, value: Tree) -> bool:
    return any(binding.value == value and not binding.nullable for binding in atom.bindings)


def _order(output: Tree, column: ScanColumn) -> list[Tree]:
    """Sort keys under which only identical values tie."""
    if isinstance(column.data, IntegerColumn) or data_type(column.type).this in export.INTEGER_LIKE:
        return [output]
    if column.type.id in ("float", "double"):
        return [output, trees.call("signbit", output)]
    return [output if column.type.id in ("decimal", "blob", "uuid", "enum") else export.spelling(output)]
