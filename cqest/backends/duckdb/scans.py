"""Reads each distinct source and filter once, with the columns that all its aliases need."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType
from numpy.typing import NDArray

from cqest.backends.duckdb import carriers
from cqest.backends.duckdb.guest import FailedOnData, Guest
from cqest.encoding.columns import ArrowColumn, IntegerColumn
from cqest.model.errors import LimitError, QueryError, UnsupportedError
from cqest.model.query import ROW, Atom, Conjunction, Variable

MAX_ROWS = 2**31 - 1

_NAME = r'(?:\w+|"(?:[^"]|"")+")'
_PLAIN_COLUMN = re.compile(rf'"?{ROW}"?\.{_NAME}')
_LABEL = re.compile(rf"\(*({_PLAIN_COLUMN.pattern})\s*=\s*(?:(-?\d+)|'(?:[^']|'')*')\)*")
_MAX_LABELS = 31


class TooManyRows(LimitError):
    """cqest cannot hold a scan's rows. The statement has not failed, so the transaction is alive."""


@dataclass(eq=False)
class Item:
    """One expression of a scan. `type` is known only in a scan that has an `ArrowColumn`."""

    sql: str
    source: str
    column: IntegerColumn | ArrowColumn
    bound_type: DuckDBPyType | None = None

    @property
    def type(self) -> DuckDBPyType:
        assert self.bound_type is not None
        return self.bound_type


@dataclass(eq=False)
class Scan:
    """The rows that pass any of `filters`. `ordered` makes their order depend on their values alone."""

    source: str
    filters: tuple[str, ...]
    atoms: list[Atom] = field(default_factory=list)
    ordered: bool = False
    distinct: bool = False
    rows: int = 0
    items: dict[tuple[str, bool], Item] = field(default_factory=dict)
    _null_members: list[Item] = field(default_factory=list)

    def __post_init__(self) -> None:
        bits = " + ".join(f"CASE WHEN {sql} THEN {1 << i} ELSE 0 END" for i, sql in enumerate(self.filters))
        self._verdicts = self._item(bits, integer=True) if len(self.filters) > 1 else None

    @property
    def part(self) -> str:
        return f"the scan of {self.atoms[0].name}"

    @property
    def nbytes(self) -> int:
        return sum(item.column.nbytes for item in self.items.values())

    def key(self, sql: str, variable: Variable) -> Item:
        """Ask for a column to be coded."""
        if carriers.holds_union(variable.type):
            sql = f"CASE WHEN ({sql}) IS NOT NULL THEN create_sort_key({sql}, 'ASC NULLS LAST') END"
        elif variable.type == "UUID":
            sql = f"CAST({sql} AS BLOB)"  # Arrow would get it as text, which is far slower to make.
        integers = carriers.as_integers(sql, variable.type, verbatim=variable.verbatim)
        return self._item(integers or sql, integer=integers is not None)

    def refuse_null_members(self, sql: str) -> None:
        """A UNION whose member is NULL is not NULL and yet equals nothing, which no code can express."""
        self._null_members.append(
            self._item(f"({sql}) IS NOT NULL AND (({sql}) = ({sql})) IS NULL", integer=True)
        )

    def passing(self, condition: str | None) -> NDArray[np.bool_] | None:
        """Which rows pass one of the filters, or None if all do."""
        if self._verdicts is None or condition is None:
            return None
        assert isinstance(self._verdicts.column, IntegerColumn)
        return self._verdicts.column.values & (1 << self.filters.index(condition)) != 0

    def value(self, sql: str) -> Item:
        """Ask for a column whose values are wanted later."""
        return self._item(sql, integer=False)

    def drop_repeats(self) -> None:
        """Forget what was read, and have the next read give equal rows once."""
        self.distinct, self.rows = True, 0
        for item in self.items.values():
            item.column = type(item.column)()

    def read(self, guest: Guest, parameters: Mapping[str, object], held: int, guarded: bool) -> None:
        """Fill the items, given that earlier scans hold `held` bytes.

        If `guarded`, an item that fails on some row raises `FailedOnData`, and does not fail the statement.
        """
        guest.control.report(f"reading {self.atoms[0].name}")
        if not self.items:
            ((self.rows,),) = guest.rows(f"SELECT count(*) {self._from()}", parameters, self.part)
            guest.control.check()
            return
        items = list(self.items.values())
        if any(isinstance(item.column, ArrowColumn) for item in items):
            select = f"SELECT {', '.join(item.sql for item in items)} FROM {self.source}"
            for item, type_ in zip(items, guest.bind(select, parameters).types, strict=True):
                item.bound_type = type_
        tried = [item for item in items if guarded and self._can_try(guest, item, parameters)]
        row_bytes = 4 * len(items)  # At the least: each row has a code, or a place in a sample's source.
        max_rows = min(MAX_ROWS, guest.control.memory // row_bytes)

        def take(batch: pa.RecordBatch) -> None:
            if tried and batch.column(len(items)).null_count:
                raise FailedOnData.caught(self.part)
            self.rows += batch.num_rows
            if self.rows > MAX_ROWS:
                raise TooManyRows(f"{self.part} has more than {MAX_ROWS:,} rows; filter it further")
            try:
                guest.control.reserve(
                    held + max(self.nbytes + batch.nbytes, self.rows * row_bytes), self.part
                )
            except LimitError as error:
                raise TooManyRows(*error.args) from None
            for item, chunk in zip(items, batch.columns, strict=False):
                item.column.append(chunk, max_rows)

        schema = guest.scan(self._select(items, tried), parameters, self.part, max_rows, take)
        for item, arrow_field in zip(items, schema, strict=False):
            item.column.finish(arrow_field)
        if any(isinstance(item.column, IntegerColumn) and item.column.high for item in self._null_members):
            raise UnsupportedError(
                f"a key of {self.atoms[0].name} is a UNION value whose member is NULL; "
                "join on union_tag and union_extract instead"
            )

    def _item(self, sql: str, integer: bool) -> Item:
        if (sql, integer) not in self.items:
            self.items[sql, integer] = Item(sql, self.source, IntegerColumn() if integer else ArrowColumn())
        return self.items[sql, integer]

    def _can_try(self, guest: Guest, item: Item, parameters: Mapping[str, object]) -> bool:
        if _PLAIN_COLUMN.fullmatch(item.sql):
            return False
        try:
            guest.bind(f"SELECT TRY([{item.sql}]) FROM {self.source}", parameters)
        except QueryError:  # TRY takes no subquery.
            return False
        return True

    def _select(self, items: list[Item], tried: list[Item]) -> str:
        """If any items are `tried`, one more column is NULL where one of them fails."""
        packed = [
            item.sql if item.bound_type is None else carriers.pack(item.sql, item.type) for item in items
        ]
        packed = [f"TRY({sql})" if item in tried else sql for item, sql in zip(items, packed, strict=True)]
        if tried:
            fine = " AND ".join(f"TRY([{item.sql}]) IS NOT NULL" for item in tried)
            packed.append(f"CASE WHEN {fine} THEN true END")
        columns = ", ".join(f"{sql} AS cq_c{i}" for i, sql in enumerate(packed))
        select = f"SELECT {'DISTINCT ' if self.distinct else ''}{columns} {self._from()}"
        if not self.ordered:
            return select
        keys = [f"{key} ASC NULLS LAST" for i, item in enumerate(items) for key in _order(f"cq_c{i}", item)]
        return f"SELECT * FROM ({select}) ORDER BY {', '.join(keys)}"

    def _from(self) -> str:
        conditions = [f"({' OR '.join(self.filters)})"] if self.filters else []
        # Only columns: DuckDB might try an expression on rows that the filter is there to keep from it.
        conditions += [
            f"{binding.sql} IS NOT NULL"
            for binding in self.atoms[0].bindings
            if _PLAIN_COLUMN.fullmatch(binding.sql)
            and all(_drops_null(atom, binding.sql) for atom in self.atoms)
        ]
        return f"FROM {self.source}" + (f"\nWHERE {' AND '.join(conditions)}" if conditions else "")


def plan_scans(branches: Sequence[Conjunction]) -> dict[tuple[str, str | None], Scan]:
    """The scan for each source and filter.

    Aliases that each pick one label from a column share a scan too, as in a labelled graph pattern. They
    must read only columns, since an expression may fail on the rows of another label.
    """
    plain: dict[tuple[str, str | None], bool] = {}
    for branch in branches:
        read = [(atom, binding.sql) for atom in branch.atoms + branch.absent for binding in atom.bindings]
        read += [(branch.atoms[field.atom], field.sql) for field in branch.fields]
        for atom in branch.atoms + branch.absent:
            plain.setdefault((atom.source, atom.filter), bool(atom.bindings))
        for atom, sql in read:
            plain[atom.source, atom.filter] &= _PLAIN_COLUMN.fullmatch(sql) is not None
    scans = {}
    labels: dict[tuple[str, str, bool], list[str]] = {}
    for (source, condition), is_plain in plain.items():
        if is_plain and condition and (label := _LABEL.fullmatch(condition)):
            labels.setdefault((source, label[1], label[2] is None), []).append(condition)
        else:
            scans[source, condition] = Scan(source, (condition,) if condition else ())
    for (source, _, _), conditions in labels.items():
        for start in range(0, len(conditions), _MAX_LABELS):
            scan = Scan(source, tuple(conditions[start : start + _MAX_LABELS]))
            scans |= {(source, condition): scan for condition in scan.filters}
    return scans


def _drops_null(atom: Atom, sql: str) -> bool:
    return any(binding.sql == sql and not binding.nullable for binding in atom.bindings)


def _order(name: str, item: Item) -> list[str]:
    """Sort keys under which only identical values tie."""
    if isinstance(item.column, IntegerColumn) or str(item.type) in carriers.INTEGER_LIKE:
        return [name]
    if item.type.id in ("float", "double"):
        return [name, f"signbit({name})"]
    return [name if item.type.id in ("decimal", "blob", "uuid", "enum") else carriers.spelling(name)]
