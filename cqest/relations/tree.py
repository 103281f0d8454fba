"""Acyclic tables as a rooted join tree."""

from __future__ import annotations

import operator
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from cqest.arrays.sort import run_starts
from cqest.arrays.types import Codes, Offsets
from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.relations.sums import SumNode
from cqest.relations.table import Batch, Table


def is_acyclic(tables: Sequence[Table]) -> bool:
    return join_tree([table.variables for table in tables]) is not None


@dataclass(frozen=True, eq=False)
class JoinTree:
    """Children come before their parent, and the root is last. `parents` are indices into `tables`.

    `places` says where each table stood among those that the tree was made of.
    """

    tables: tuple[Table, ...]
    parents: tuple[int | None, ...]
    places: tuple[int, ...]

    @classmethod
    def of(cls, tables: Sequence[Table], root: int) -> JoinTree:
        tree = cls.if_acyclic(tables, root)
        assert tree is not None
        return tree

    @classmethod
    def if_acyclic(
        cls, tables: Sequence[Table], root: int, edges: Sequence[Collection[int]] = ()
    ) -> JoinTree | None:
        """`edges` may stand in for the variables of the tables."""
        parents = join_tree(edges or [table.variables for table in tables], root)
        if parents is None:
            return None
        places = {index: place for place, index in enumerate(reversed(parents))}
        above = (None if (parent := parents[index]) is None else places[parent] for index in places)
        return cls(tuple(tables[index] for index in places), tuple(above), tuple(places))

    def join_key(self, index: int) -> list[int]:
        """The variables that a table shares with its parent."""
        parent = self.parents[index]
        return (
            []
            if parent is None
            else [v for v in self.tables[index].variables if v in self.tables[parent].scope]
        )

    @property
    def sum_bytes(self) -> int:
        """What a sum takes: its messages, and the index of each join key of several columns."""
        total = 0
        for index, table in enumerate(self.tables):
            key = self.join_key(index)
            if len(key) > 1:
                total += table.working_bytes
            elif key:
                total += costs.SUM_KEY_BYTES * min(
                    table.count, table.rows.sizes[table.variables.index(key[0])]
                )
        return total

    def for_sums(self, group_by: Sequence[int] = ()) -> list[SumNode]:
        """The rows as they are, repeats included. The root's key is `KeyCodes(root, group_by)`."""
        nodes: list[SumNode] = []
        below: dict[int | None, list[tuple[int, int, KeyCodes]]] = {at: [] for at in self.parents}
        for index, (table, parent) in enumerate(zip(self.tables, self.parents, strict=True)):
            key, rows = KeyCodes(table, group_by if parent is None else self.join_key(index)), table.batch
            # The largest subtree goes last, where a walk needs only sets of states.
            children = sorted(below.pop(index, ()), key=lambda child: child[0])
            links = tuple((child, theirs.encode(rows)) for _, child, theirs in children)
            nodes.append(SumNode(key.encode(rows), key.size, links))
            below[parent].append((1 + sum(size for size, _, _ in children), index, key))
        return nodes


class KeyCodes:
    """Codes for the values that some variables take together in a table, in their order."""

    def __init__(self, table: Table, variables: Sequence[int]):
        self.variables = tuple(variables)
        self.values = table.sorted(variables) if len(variables) > 1 else None
        is_in_order = table.rows.ordered and table.variables[: len(variables)] == self.variables
        self._in_order = table.batch[variables] if is_in_order else None
        if self.values is not None:
            self.size = self.values.count + 1  # The last code is for values that the table lacks.
        else:
            self.size = table.rows.sizes[table.variables.index(variables[0])] if variables else 1

    def encode(self, batch: Batch) -> Codes:
        if self.values is None:
            return batch.columns[self.variables[0]] if self.variables else np.zeros(batch.count, np.int32)
        if self._in_order and all(map(operator.is_, batch[self.variables], self._in_order)):
            return np.cumsum(run_starts(self._in_order), dtype=np.int32) - np.int32(1)
        codes = self.values.find(batch).astype(np.int32)
        codes[codes < 0] = self.values.count
        return codes

    def decode(self, codes: Offsets) -> dict[int, Codes]:
        if self.values is None:
            return dict.fromkeys(self.variables, codes.astype(np.int32))
        return self.values.batch.take(codes).columns
