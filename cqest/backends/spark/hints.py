"""`cqest.model.hints.Hints` from Spark. Its statistics depend on the storage, so these are two small jobs."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

from sqlglot import exp

from cqest.backends.spark import dialect
from cqest.backends.spark.client import MEMORY, Client
from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.model.hints import SKETCH_BUCKETS, Extent, Key, Spread
from cqest.model.query import ROW, Atom, Query
from cqest.sql import trees
from cqest.sql.trees import Tree

_PART = "the sizes of the tables"

Place = tuple[Tree, Tree | None]


class SparkHints:
    """`partitions` has the columns by which Spark skips files, so that no hint opens those either."""

    may_read_twice = True
    recent_rows = math.inf
    memory_setting = MEMORY
    least_row_work = costs.COLLECT_ROW_WORK

    def __init__(self, client: Client, query: Query, partitions: frozenset[str]) -> None:
        self._client, self._query, self._partitions = client, query, partitions
        self._spreads: dict[Key, Spread] = {}

    @property
    def most_rows(self) -> float:
        return sum(extent.rows for extent in self._extents.values())

    def extents(self, columns: Sequence[tuple[Atom, Sequence[str]]]) -> list[Extent | None]:
        return [None if atom.fallback else self._extents.get(self._place(atom)) for atom, _ in columns]

    def spreads(self, keys: Sequence[Key]) -> list[Spread]:
        if new := [key for key in dict.fromkeys(keys) if key not in self._spreads]:
            place, bucket = trees.column("cq_place"), trees.column("cq_bucket")
            hashed = trees.from_item(trees.union_all(map(_buckets, range(len(new)), new)), "cq_hashed")
            statement = trees.select([place, trees.count_rows()], [hashed], group=[place, bucket])
            rows, squares = Counter[int](), Counter[int]()
            for at, count in self._client.rows(statement, _PART):
                rows[at] += count
                squares[at] += count**2
            self._spreads |= {key: Spread.of_sketch(rows[at], squares[at]) for at, key in enumerate(new)}
        return [self._spreads[key] for key in keys]

    @cached_property
    def _extents(self) -> dict[Place, Extent]:
        """One statement. Spans cost a scan, so only a cycle gets them: its order of look-ups is in doubt."""
        wanted: dict[Place, dict[str, None]] = {}
        for branch in self._query.branches:
            uses = Counter(variable for atom in branch.atoms for variable in atom.variables)
            if join_tree([atom.variables for atom in branch.atoms]) is not None:
                uses.clear()
            for atom in (atom for atom in branch.atoms + branch.absent if not atom.fallback):
                if atom.padding and type(atom.padding.table) is exp.Table:
                    wanted.setdefault((atom.padding.table, None), {})
                elif type(atom.source) is exp.Table:
                    names = wanted.setdefault(self._place(atom), {})
                    for binding in (b for b in atom.bindings if uses[b.variable] > 1):
                        is_integer = self._query.variables[binding.variable].type.this in dialect.INTEGERS
                        if is_integer and (name := trees.stored_column(binding.value)):
                            names[name] = None
        asked = []
        for (source, where), names in wanted.items():
            ends = [trees.call(end, trees.column(name, ROW)) for name in names for end in ("min", "max")]
            asked.append(([trees.count_rows(), *ends], source, where))
        measured, found = self._client.each(asked, _PART), {}
        for (place, names), (rows, *bounds) in zip(wanted.items(), measured, strict=True):
            pairs = zip(names, bounds[::2], bounds[1::2], strict=True)
            found[place] = Extent(
                rows, {name: high - low + 1 for name, low, high in pairs if low is not None}
            )
            self._client.row_counts[place] = rows
        return found

    def _place(self, atom: Atom) -> Place:
        conditions = [c for c in trees.terms(atom.filter) if self._skips_files(c)] if atom.filter else []
        return atom.source, trees.all_of(conditions) if conditions else None

    def _skips_files(self, condition: Tree) -> bool:
        names = {node.name for node in trees.nodes(condition) if type(node) is exp.Column}
        return bool(names) and names <= self._partitions


def _buckets(place: int, key: Key) -> Tree:
    hashed = trees.call("hash", trees.number(0), *(trees.column(name, ROW) for name in key.columns))
    bucket = trees.binary(hashed, exp.BitwiseAnd, trees.number(SKETCH_BUCKETS - 1))
    outputs = [trees.aliased(trees.number(place), "cq_place"), trees.aliased(bucket, "cq_bucket")]
    return trees.select(outputs, [key.source], trees.all_of(key.conditions))
