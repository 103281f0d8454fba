"""`cqest.model.hints.Hints` from DuckDB: its plans, its statistics, and one pass over a key."""

from __future__ import annotations

import math
import re
import time
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

from sqlglot import exp

from cqest.backends.duckdb import export
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.hints import SKETCH_BUCKETS, Extent, Key, Spread
from cqest.model.query import ROW, Atom, Query
from cqest.runtime.memory import MEMORY_SETTING
from cqest.sql import trees
from cqest.sql.trees import Tree

Operator = dict[str, Any]

_COUNTED_SCANS = frozenset({"SEQ_SCAN", "PANDAS_SCAN", "PYTHON_ARROW_SCAN"})
_FILE_SCANS = frozenset({"PARQUET_SCAN", "READ_PARQUET"})
_FREE = _COUNTED_SCANS | _FILE_SCANS | {"PROJECTION", "UNION", "EMPTY_RESULT"}
_PART = "the sizes of the tables"
_RECENT_SECONDS = 2.0


class _Seen(NamedTuple):
    rows: float
    until: float


_seen: WeakKeyDictionary[object, dict[int, _Seen]] = WeakKeyDictionary()


class DuckDBHints:
    least_row_work = 0
    memory_setting = MEMORY_SETTING

    def __init__(self, snapshot: Snapshot, query: Query) -> None:
        self._snapshot, self._parameters = snapshot, query.parameters
        branches = query.branches + (query.written.joins.branches if query.written else ())
        atoms = (atom for branch in branches for atom in branch.atoms + branch.absent)
        sources = (atom.padding.table if atom.padding else atom.source for atom in atoms)
        self._sources = list(dict.fromkeys(source for source in sources if type(source) is exp.Table))
        self._spreads: dict[Key, Spread] = {}

    @property
    def may_read_twice(self) -> bool:
        # An Arrow table tells its length, and a stream does not.
        arrow = (operator for operator in self._operators if "ARROW_SCAN" in operator["name"])
        return not self._snapshot.stops_between_batches and all(_rows(operator) != 1 for operator in arrow)

    @property
    def most_rows(self) -> float:
        """That of Parquet files is a guess from the first."""
        if _has_files(self._operators):
            return math.inf
        rows = sum(_rows(operator) for operator in self._operators if operator["name"] in _COUNTED_SCANS)
        now, conn = time.monotonic(), self._snapshot.client.conn
        fresh = {source: seen for source, seen in _seen.get(conn, {}).items() if seen.until > now}
        _seen[conn] = fresh | dict.fromkeys(map(hash, self._sources), _Seen(rows, now + _RECENT_SECONDS))
        return rows

    @property
    def recent_rows(self) -> float:
        now, known = time.monotonic(), _seen.get(self._snapshot.client.conn, {})
        seen = [known.get(hash(source)) for source in self._sources]
        return max((one.rows if one and one.until > now else math.inf for one in seen), default=math.inf)

    def extents(self, columns: Sequence[tuple[Atom, Sequence[str]]]) -> list[Extent | None]:
        """DuckDB answers these from its statistics, where they are exact."""
        places = [(a.source, self._partitions(a)) if a.source in self._tables else None for a, _ in columns]
        wanted: dict[tuple[Tree, tuple[Tree, ...]], dict[str, None]] = {}
        for place, (_, names) in zip(places, columns, strict=True):
            if place is not None:
                wanted.setdefault(place, {}).update(
                    dict.fromkeys(() if place[0] in self._file_sets else names)
                )
        selects = []
        for (source, conditions), own in wanted.items():
            ends = [trees.call(end, trees.column(name, ROW)) for name in own for end in ("min", "max")]
            numbers = [trees.cast(end, trees.named_type("HUGEINT"), exp.TryCast) for end in ends]
            listed = trees.call("system.main.list_value", trees.count_rows(), *numbers)
            selects.append(trees.select([listed], [source], trees.all_of(conditions) if conditions else None))
        found = {}
        for (place, own), ((rows, *ends),) in zip(wanted.items(), self._each(selects), strict=True):
            pairs = zip(own, ends[::2], ends[1::2], strict=True)
            spans = {name: abs(high - low) + 1 for name, low, high in pairs if None not in (low, high)}
            found[place] = Extent(rows, spans)
        return [None if place is None else found[place] for place in places]

    def spreads(self, keys: Sequence[Key]) -> list[Spread]:
        new = [key for key in dict.fromkeys(keys) if key not in self._spreads]
        for key, (rows, squares) in zip(new, self._each(list(map(_sketch, new))), strict=True):
            self._spreads[key] = Spread.of_sketch(rows or 0, squares or 0)
        return [self._spreads[key] for key in keys]

    @cached_property
    def _operators(self) -> list[Operator]:
        return self._plan(trees.number(1), self._sources)

    @cached_property
    def _tables(self) -> set[Tree]:
        """The sources that are quick to read again."""

        def are_free(operators: list[Operator]) -> bool:
            return all(operator["name"] in _FREE for operator in operators)

        if are_free(self._operators):
            return set(self._sources)
        return {source for source in self._sources if are_free(self._plan(trees.number(1), [source]))}

    @cached_property
    def _file_sets(self) -> set[Tree]:
        """The sources of several Parquet files. DuckDB has statistics only for a single one."""

        def scans_files(sources: Sequence[Tree]) -> bool:
            return _has_files(self._plan(trees.count_rows(), sources))

        if not _has_files(self._operators) or not scans_files(self._sources):
            return set()
        return {source for source in self._sources if scans_files([source])}

    def _partitions(self, atom: Atom) -> tuple[Tree, ...]:
        """The conditions by which DuckDB skips files, so that no hint opens them either."""
        if atom.filter is None or atom.source not in self._file_sets:
            return ()
        operators = self._plan(trees.number(1), [atom.source], atom.filter)
        skipping = " ".join(str(operator["extra_info"].get("File Filters", "")) for operator in operators)
        return tuple(condition for condition in trees.terms(atom.filter) if _reads_only(condition, skipping))

    def _plan(self, output: Tree, sources: Sequence[Tree], where: Tree | None = None) -> list[Operator]:
        selects = [trees.select([output], [source], where) for source in sources]
        return self._snapshot.plan(write(trees.union_all(selects)), self._parameters) if selects else []

    def _each(self, selects: Sequence[exp.Select]) -> Iterator[tuple[Any, ...]]:
        """The one row of each SELECT, from one statement."""
        if selects:
            numbered = (
                trees.changed(select, expressions=[trees.number(place), *select.expressions])
                for place, select in enumerate(selects)
            )
            rows = self._snapshot.rows(write(trees.union_all(numbered)), self._parameters, _PART)
            yield from (row[1:] for row in sorted(rows))


def _has_files(operators: list[Operator]) -> bool:
    return any(operator["name"] in _FILE_SCANS for operator in operators)


def _rows(operator: Operator) -> float:
    return float(operator["extra_info"].get("Estimated Cardinality", math.inf))


def _reads_only(condition: Tree, text: str) -> bool:
    names = [node.name for node in trees.nodes(condition) if type(node) is exp.Column]
    return bool(names) and all(re.search(rf"\b{re.escape(name)}\b", text) for name in names)


def _sketch(key: Key) -> exp.Select:
    """The rows, and the sum of the squared counts of their buckets."""
    buckets = (
        [export.bucket([trees.column(name, ROW) for name in key.columns], SKETCH_BUCKETS)]
        if key.columns
        else []
    )
    counted = trees.aliased(trees.cast(trees.count_rows(), trees.named_type("HUGEINT")), "cq_n")
    counts = trees.select([counted], [key.source], trees.all_of(key.conditions), group=buckets)
    count = trees.column("cq_n")
    sums = [trees.call("sum", count), trees.call("sum", trees.binary(count, exp.Mul, count))]
    return trees.select(sums, [trees.from_item(counts, "cq_buckets")])
