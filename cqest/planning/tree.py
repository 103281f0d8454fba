"""From acyclic tables to the tree automaton: states are shared values, and labels are new outputs."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from cqest.counting.automaton import Automaton, Node
from cqest.counting.problem import Answers
from cqest.hypertree.join_tree import join_tree
from cqest.model.coded import Codes
from cqest.planning.table import Batch, Table


def is_acyclic(tables: Sequence[Table]) -> bool:
    return join_tree([table.variables for table in tables]) is not None


def promising_roots(tables: Sequence[Table], head: frozenset[int]) -> list[int]:
    """Tables with outputs, first those at an end of the tree, where a walk has the fewest forks."""
    uses = Counter(variable for table in tables for variable in table.variables)
    roots = [index for index, table in enumerate(tables) if table.scope & head] or [0]
    return sorted(roots, key=lambda index: sum(uses[v] > 1 for v in tables[index].variables))


def summing_root(tables: Sequence[Table]) -> int:
    """The widest and largest table, and of several the middle one: sums below it stay small."""
    sizes = [(len(table.variables), table.count) for table in tables]
    top = max(sizes)
    largest = [index for index, size in enumerate(sizes) if size == top]
    return largest[len(largest) // 2]


class _Key:
    """Codes for the values that some variables take together in a table, in their order."""

    def __init__(self, table: Table, variables: Sequence[int]):
        self.variables = tuple(variables)
        self.values = table.sorted(variables) if len(variables) > 1 else None
        if self.values is not None:
            self.size = self.values.count + 1  # The last code is for values that the table lacks.
        else:
            self.size = table.rows.sizes[table.variables.index(variables[0])] if variables else 1

    def encode(self, batch: Batch) -> Codes:
        if self.values is None:
            return batch.columns[self.variables[0]] if self.variables else np.zeros(batch.count, np.int32)
        codes = self.values.find(batch).astype(np.int32)
        codes[codes < 0] = self.values.count
        return codes

    def decode(self, codes: Answers) -> dict[int, Codes]:
        if self.values is None:
            return dict.fromkeys(self.variables, codes.astype(np.int32))
        return self.values.batch.take(codes).columns


class TableTree:
    """The automaton whose trees are the distinct values of `head` in the join of the tables.

    With `head=None` the rows stay as they are, repeats included, and only the runs can be counted.
    """

    def __init__(self, tables: Sequence[Table], head: frozenset[int] | None, root: int):
        parents = join_tree([table.variables for table in tables], root)
        assert parents is not None
        nodes: list[Node] = []
        self._labels: list[_Key] = []
        below: dict[int | None, list[tuple[int, int, _Key]]] = {index: [] for index in (*parents, None)}
        for index, parent in reversed(parents.items()):
            table = tables[index]
            shared = [v for v in table.variables if parent is not None and v in tables[parent].scope]
            outputs = [v for v in table.variables if v in (head or ()) and v not in shared]
            if head is not None:
                table = table.sorted(dict.fromkeys((*shared, *outputs, *table.variables)))
            state, label, rows = _Key(table, shared), _Key(table, outputs), table.batch
            # The largest subtree goes last, where the walk needs only sets of states.
            children = sorted(below[index], key=lambda child: child[0])
            child_states = tuple(key.encode(rows) for _, _, key in children)
            places = tuple(place for _, place, _ in children)
            nodes.append(
                Node(state.size, label.size, state.encode(rows), label.encode(rows), places, child_states)
            )
            self._labels.append(label)
            below[parent].append((1 + sum(size for size, _, _ in children), len(nodes) - 1, state))
        unambiguous = head is None or all(table.scope <= head for table in tables)
        self.automaton = Automaton(tuple(nodes), unambiguous)

    def labels(self, values: Batch) -> Answers:
        """The tree of each row of the head's values."""
        return np.column_stack([key.encode(values) for key in self._labels]).astype(np.int64)

    def values(self, labels: Answers) -> Batch:
        """The head's values in each tree."""
        columns: dict[int, Codes] = {}
        for index, key in enumerate(self._labels):
            columns.update(key.decode(labels[:, index]))
        return Batch(columns, len(labels))
