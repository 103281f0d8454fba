"""Reads each distinct source and filter once, with the columns that all its aliases need."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from cqest.database import carriers
from cqest.database.columns import ArrowColumn, IntegerColumn
from cqest.database.guest import Guest
from cqest.errors import LimitError, UnsupportedError
from cqest.query import ROW, Atom, Variable

MAX_ROWS = 2**31 - 1

_PLAIN_COLUMN = re.compile(rf'"?{ROW}"?\.(\w+|"([^"]|"")+")')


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
    """`ordered` makes the order of the rows depend on their values alone."""

    source: str
    filter: str | None
    atoms: list[Atom] = field(default_factory=list)
    ordered: bool = False
    rows: int = 0
    items: dict[tuple[str, bool], Item] = field(default_factory=dict)
    _null_members: list[Item] = field(default_factory=list)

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
        return self._item(sql, variable.type in carriers.INTEGER_LIKE)

    def refuse_null_members(self, sql: str) -> None:
        """A UNION whose member is NULL is not NULL and yet equals nothing, which no code can express."""
        self._null_members.append(
            self._item(f"({sql}) IS NOT NULL AND (({sql}) = ({sql})) IS NULL", integer=True)
        )

    def value(self, sql: str) -> Item:
        """Ask for a column whose values are wanted later."""
        return self._item(sql, integer=False)

    def read(self, guest: Guest, parameters: Mapping[str, object], held: int) -> None:
        """Fill the items, given that earlier scans hold `held` bytes."""
        guest.control.report(f"reading {self.atoms[0].name}")
        if not self.items:
            ((self.rows,),) = guest.rows(f"SELECT count(*) {self._from()}", parameters, self.part)
            return
        items = list(self.items.values())
        if any(isinstance(item.column, ArrowColumn) for item in items):
            select = f"SELECT {', '.join(item.sql for item in items)} FROM {self.source}"
            for item, type_ in zip(items, guest.bind(select, parameters).types, strict=True):
                item.bound_type = type_
        row_bytes = 4 * len(items)  # At the least: each row has a code, or a place in a sample's source.
        max_rows = min(MAX_ROWS, guest.control.memory // row_bytes)

        def take(batch: pa.RecordBatch) -> None:
            self.rows += batch.num_rows
            if self.rows > MAX_ROWS:
                raise LimitError(f"{self.part} has more than {MAX_ROWS:,} rows; filter it further")
            guest.control.reserve(held + max(self.nbytes + batch.nbytes, self.rows * row_bytes), self.part)
            for item, chunk in zip(items, batch.columns, strict=True):
                item.column.append(chunk, max_rows)

        schema = guest.scan(self._select(items), parameters, self.part, max_rows, take)
        for item, arrow_field in zip(items, schema, strict=True):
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

    def _select(self, items: list[Item]) -> str:
        packed = [
            item.sql if item.bound_type is None else carriers.pack(item.sql, item.type) for item in items
        ]
        select = f"SELECT {', '.join(f'{sql} AS cq_c{i}' for i, sql in enumerate(packed))} {self._from()}"
        if not self.ordered:
            return select
        keys = [f"{key} ASC NULLS LAST" for i, item in enumerate(items) for key in _order(f"cq_c{i}", item)]
        return f"SELECT * FROM ({select}) ORDER BY {', '.join(keys)}"

    def _from(self) -> str:
        conditions = [] if self.filter is None else [f"({self.filter})"]
        # Only columns: DuckDB might try an expression on rows that the filter is there to keep from it.
        conditions += [
            f"{binding.sql} IS NOT NULL"
            for binding in self.atoms[0].bindings
            if _PLAIN_COLUMN.fullmatch(binding.sql)
            and all(_drops_null(atom, binding.sql) for atom in self.atoms)
        ]
        return f"FROM {self.source}" + (f"\nWHERE {' AND '.join(conditions)}" if conditions else "")


def _drops_null(atom: Atom, sql: str) -> bool:
    return any(binding.sql == sql and not binding.nullable for binding in atom.bindings)


def _order(name: str, item: Item) -> list[str]:
    """Sort keys under which only identical values tie."""
    if isinstance(item.column, IntegerColumn) or str(item.type) in carriers.INTEGER_LIKE:
        return [name]
    if item.type.id in ("float", "double"):
        return [name, f"signbit({name})"]
    return [name if item.type.id in ("decimal", "blob", "uuid", "enum") else carriers.spelling(name)]
