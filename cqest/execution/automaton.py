"""From acyclic tables to the tree automaton: states are shared values, and labels are new outputs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cqest.counting.automaton import Automaton, Node
from cqest.counting.problem import Answers
from cqest.model.coded import Codes
from cqest.relations.table import Batch, Table
from cqest.relations.tree import JoinTree, KeyCodes


class TableAutomaton:
    """The automaton whose trees are the distinct values of `head` in the join of the tables."""

    def __init__(self, tree: JoinTree, head: frozenset[int]):
        tables: list[Table] = []
        self._labels: list[KeyCodes] = []
        for index, table in enumerate(tree.tables):
            shared = tree.join_key(index)
            outputs = [v for v in table.variables if v in head and v not in shared]
            tables.append(table.sorted(dict.fromkeys((*shared, *outputs, *table.variables))))
            self._labels.append(KeyCodes(tables[-1], outputs))
        nodes = []
        linked = replace(tree, tables=tuple(tables)).for_sums()
        for table, label, (state, states, links) in zip(tables, self._labels, linked, strict=True):
            children, child_states = tuple(child for child, _ in links), tuple(keys for _, keys in links)
            nodes.append(Node(states, label.size, state, label.encode(table.batch), children, child_states))
        self.automaton = Automaton(tuple(nodes), unambiguous=all(table.scope <= head for table in tables))

    def labels(self, values: Batch) -> Answers:
        """The tree of each row of the head's values."""
        return np.column_stack([key.encode(values) for key in self._labels]).astype(np.int64)

    def values(self, labels: Answers) -> Batch:
        """The head's values in each tree."""
        columns: dict[int, Codes] = {}
        for index, key in enumerate(self._labels):
            columns.update(key.decode(labels[:, index]))
        return Batch(columns, len(labels))
