"""Collects each distinct source and filter once, through Arrow, if they all fit within the limit."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray
from sqlglot import exp

from cqest.backends.spark import dialect
from cqest.backends.spark.client import COLLECT_LIMIT, Client
from cqest.backends.spark.dialect import Kind
from cqest.encoding.columns import MAX_ROWS, ArrowColumn, IntegerColumn, take
from cqest.model.errors import LimitError, WrongGuess
from cqest.model.query import POSITION, Atom
from cqest.sql import trees
from cqest.sql.trees import Tree

_PART = "the sizes of the keys"
_WIDTHS = {Kind.BOOLEAN: 1, Kind.TINYINT: 1, Kind.SMALLINT: 2, Kind.DECIMAL: 16, Kind.NULL: 1}
_WIDTHS |= dict.fromkeys((Kind.INT, Kind.FLOAT, Kind.DATE), 4)
_WIDTHS |= dict.fromkeys((Kind.BIGINT, Kind.DOUBLE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ), 8)
_WORD = 8
_NESTED_BYTES_A_CHARACTER = 6
_COPIES = 3


@dataclass(eq=False)
class ScanColumn:
    value: Tree
    type: exp.DataType
    data: IntegerColumn | ArrowColumn
    rows: NDArray[np.int64] | None = None


@dataclass(eq=False)
class Scan:
    """`ordered` makes the rows' order depend on their values alone. If `grouped`, they have `counts`."""

    atoms: list[Atom] = field(default_factory=list)
    filters: tuple[Tree, ...] = ()
    ordered: bool = False
    grouped: bool = False
    rows: int = 0
    counts: NDArray[np.int64] | None = None
    columns: dict[tuple[Tree, bool], ScanColumn] = field(default_factory=dict)

    def column(self, value: Tree, type_: exp.DataType, *, integer: bool = False) -> ScanColumn:
        """Asks for it."""
        new = ScanColumn(value, type_, IntegerColumn() if integer else ArrowColumn())
        return self.columns.setdefault((value, integer), new)

    def passing(self, condition: Tree | None) -> None:
        """Its atoms have one filter."""

    @property
    def values(self) -> dict[Tree, exp.DataType]:
        return {column.value: column.type for column in self.columns.values()}

    @property
    def row_bytes(self) -> int:
        """Without the text and the like."""
        widths = (_WIDTHS.get(type_.this, _WORD) for type_ in self.values.values())
        return sum(widths) + _WORD * (self.ordered + self.grouped)

    @property
    def item(self) -> Tree:
        """Its rows as a FROM item."""
        first, columns = self.atoms[0], list(self._named)
        outputs = [
            trees.aliased(value, column.name) for value, column in zip(self.values, columns, strict=True)
        ]
        rows = trees.from_item(
            trees.select(outputs or [trees.number(1)], [first.source], first.filter), "cq_scan"
        )
        if self.grouped:
            counted = trees.aliased(trees.count_rows(), "cq_count")
            rows = trees.from_item(trees.select([*columns, counted], [rows], group=columns), "cq_groups")
        return rows

    @property
    def _named(self) -> dict[Tree, exp.DataType]:
        return {trees.column(POSITION.format(i)): type_ for i, type_ in enumerate(self.values.values())}

    def most_bytes(self, client: Client) -> int | None:
        """A bound that is known without a job."""
        first = self.atoms[0]
        bounds = [client.row_counts.get((first.source, where)) for where in (None, first.filter)]
        known = [rows for rows in (*bounds, first.cap and first.cap + 1) if rows is not None]
        is_fixed = all(type_.this in _WIDTHS for type_ in self.values.values())
        return min(known) * self.row_bytes if known and self.columns and is_fixed else None

    def measures(self) -> list[Tree]:
        """Aggregates over `item`: its rows, and the bytes of its values that have no fixed width."""
        lengths = [
            _length(column, type_) for column, type_ in self._named.items() if type_.this not in _WIDTHS
        ]
        return [trees.count_rows(), *(trees.call("sum", length) for length in lengths)]

    def identity(self) -> Tree:
        """A hash of a row of `item`. Spark's skips NULLs, and takes -0.0 for 0.0."""
        parts = [c if t.this in dialect.EXACT else dialect.spelled(c, t) for c, t in self._named.items()]
        return trees.call("xxhash64", *parts, *map(trees.is_null, parts))

    def read(self, client: Client) -> None:
        if self.columns:
            self._fill(client)
        cap = self.atoms[0].cap
        if cap is not None and (self.rows if self.counts is None else self.counts.sum()) > cap:
            raise WrongGuess

    def _fill(self, client: Client) -> None:
        name = self.atoms[0].name
        client.control.report(f"reading {name}")
        outputs = [exp.Star(), *([self.identity()] if self.ordered else [])]
        table = client.table(trees.select(outputs, [self.item]), f"the scan of {name}")
        self.rows, arrays = table.num_rows, table.columns
        if self.ordered:
            order = np.argsort(arrays.pop().to_numpy())
            arrays = [take(array, order) for array in arrays]
        if self.grouped:
            self.counts = arrays.pop().to_numpy()
        places = {value: at for at, value in enumerate(self.values)}
        for column in self.columns.values():
            client.control.check()
            for chunk in filter(len, arrays[places[column.value]].chunks):
                column.data.append(chunk, self.rows)
            column.data.finish(table.schema.field(places[column.value]))


def collect(client: Client, scans: Collection[Scan]) -> None:
    """Raises `LimitError`, having collected nothing, if the scans are larger than the limit."""
    limit = client.size_setting(COLLECT_LIMIT)
    bounds = [scan.most_bytes(client) for scan in scans]
    if None not in bounds and (most := sum(filter(None, bounds))) <= limit:
        sizes = [most]
    else:
        sizes = _measured(client, scans)
        if sum(sizes) > limit > 0 and _groups_may_fit(client, scans, sizes, limit):
            sizes = _measured(client, scans)
    if sum(sizes) > limit or any(scan.rows > MAX_ROWS for scan in scans):
        raise LimitError(
            f"the keys take {sum(sizes) / 2**20:,.1f} MiB, and {COLLECT_LIMIT} is {limit / 2**20:,.1f} MiB"
        )
    client.control.reserve(_COPIES * sum(sizes), "the keys")
    for scan in scans:
        scan.read(client)


def result_bytes(client: Client, item: Tree, types: Sequence[exp.DataType]) -> int:
    """Of a FROM item whose columns are named by position."""
    scan = Scan([Atom("", item, None, (), counted=True)])
    for at, type_ in enumerate(types):
        scan.column(trees.column(POSITION.format(at)), type_)
    return _measured(client, [scan])[0]


def _measured(client: Client, scans: Collection[Scan]) -> list[int]:
    """The bytes of each scan. Also sets its `rows`."""
    found = {}
    for scan in scans:
        place = scan.atoms[0].source, scan.atoms[0].filter
        if len(scan.measures()) == 1 and not scan.grouped and place in client.row_counts:
            found[scan] = [client.row_counts[place]]
    unknown = [scan for scan in scans if scan not in found]
    measured = client.each(((scan.measures(), scan.item, None) for scan in unknown), _PART)
    found.update(zip(unknown, measured, strict=True))
    for scan, (scan.rows, *_) in found.items():
        if not scan.grouped:
            client.row_counts[scan.atoms[0].source, scan.atoms[0].filter] = scan.rows
    return [scan.rows * scan.row_bytes + sum(filter(None, found[scan][1:])) for scan in scans]


def _groups_may_fit(client: Client, scans: Collection[Scan], sizes: Sequence[int], limit: int) -> bool:
    """If so, this groups the scans whose repeats do not count. A sketch tells, which shuffles nothing."""
    size_of = dict(zip(scans, sizes, strict=True))
    free = [s for s in scans if s.rows and s.columns and not (s.grouped or any(a.counted for a in s.atoms))]
    size = sum(size_of[scan] for scan in scans if scan not in free)
    if size > limit:
        return False
    sketches = [([trees.call("approx_count_distinct", scan.identity())], scan.item, None) for scan in free]
    for scan, (groups,) in zip(free, client.each(sketches, _PART), strict=True):
        scan.grouped = True
        size += groups * (size_of[scan] // scan.rows + _WORD)
    return size <= limit


def _length(column: Tree, type_: exp.DataType) -> Tree:
    if type_.this in (*dialect.BYTE_LIKE, dialect.COLLATED):
        return trees.call("octet_length", column)
    characters = dialect.cast(trees.call("octet_length", dialect.cast(column, "string")), "bigint")
    return trees.binary(characters, exp.Mul, trees.number(_NESTED_BYTES_A_CHARACTER))
