"""The nodes of a bottom-up sum whose root has a key for each group, whichever tables the keys are in."""

from __future__ import annotations

import math
from collections.abc import Generator, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cqest.arrays.ranges import expand_ranges
from cqest.arrays.sort import run_starts, sorting_order
from cqest.arrays.types import Codes
from cqest.model import costs
from cqest.relations.rows import MOST_ROWS, Rows
from cqest.relations.sums import SumNode
from cqest.relations.table import Batch, Table
from cqest.relations.tree import JoinTree, KeyCodes
from cqest.runtime.control import Control

_DENSE = 4


@dataclass(frozen=True, eq=False)
class GroupedSum:
    """`homes` has each table with its node, the root last. `groups` has the values of the root's keys."""

    nodes: list[SumNode]
    homes: list[tuple[int, Table]]
    groups: Batch

    def home(self, variables: Sequence[int]) -> tuple[int, Table]:
        """The node nearest the root whose rows have these variables."""
        return next(pair for pair in reversed(self.homes) if pair[1].scope.issuperset(variables))


class Cost(NamedTuple):
    work: float
    nbytes: float


def grouped_sums(
    tables: Sequence[Table], keys: Sequence[int], control: Control
) -> Generator[Cost, None, list[GroupedSum]]:
    """Sums that share no group. It yields the cost of each large step first, so that it can be put off.

    Keys that the root lacks are carried up the tree, unless a sum for each of their values is cheaper.
    """
    tree = JoinTree.of(tables, _root(tables, keys))
    own = [key for key in keys if key in tree.tables[-1].scope]
    others, wanted = {}, set(keys).difference(own)
    for node, table in reversed(list(enumerate(tree.tables))):
        if table.scope & wanted:
            others[node], wanted = table.project(wanted), wanted - table.scope
    if others:
        passes = math.prod(table.count for table in others.values()) or math.inf
        work = passes * sum(costs.GROUP_PASS_WORK + costs.GROUP_SUM_WORK * table.count for table in tables)
        carrying, spent = _carried(tree, keys, control), 0.0
        try:
            while 2 * (spent := spent + (rows := next(carrying)) * costs.GROUP_ROW_WORK) <= work:
                yield Cost(
                    rows * costs.GROUP_ROW_WORK if rows < MOST_ROWS else math.inf,
                    rows * costs.GROUP_ROW_BYTES,
                )
        except StopIteration as carried:
            return [carried.value]
        del carrying
        yield Cost(work, passes * costs.GROUP_ROW_BYTES * tree.tables[-1].project(set(own)).count)
    coded = KeyCodes(tree.tables[-1], own)
    count = coded.size - (len(own) > 1)
    groups = Batch(coded.decode(np.arange(count)), count)
    sums = [GroupedSum(tree.for_sums(own), list(enumerate(tree.tables)), groups)]
    for node, values in others.items():
        sums = [part for whole in sums for part in _parts(whole, node, values)]
    return sums


def _parts(whole: GroupedSum, node: int, values: Table) -> Iterator[GroupedSum]:
    """One for each of `values`, in which the node has only the rows with that value."""
    (keys, size, children), table, count = whole.nodes[node], whole.homes[node][1], whole.groups.count
    places = values.find(table.batch)
    for place in range(values.count):
        kept, nodes, homes = places == place, list(whole.nodes), list(whole.homes)
        nodes[node] = SumNode(keys[kept], size, tuple((child, links[kept]) for child, links in children))
        homes[node] = node, table.where(kept)
        fixed = {v: np.broadcast_to(values.column(v)[place], count) for v in values.variables}
        yield GroupedSum(nodes, homes, Batch(whole.groups.columns | fixed, count))


def _carried(tree: JoinTree, keys: Sequence[int], control: Control) -> Generator[int, None, GroupedSum]:
    """Added nodes list the pairs of a row and the keys below it. It yields the size of each first."""
    sizes = {
        v: size for table in tree.tables for v, size in zip(table.variables, table.rows.sizes, strict=True)
    }
    nodes: list[SumNode] = []
    homes, tops = list[tuple[int, Table]](), list[int]()
    carried: dict[int, Table] = {}
    for index, (table, plain, parent) in enumerate(
        zip(tree.tables, tree.for_sums(), tree.parents, strict=True)
    ):
        wide = sorted(
            (child for child, _ in plain.children if child in carried), key=lambda c: carried[c].count
        )
        scope = table.scope.union(*(carried[child].scope for child in wide))
        above = () if parent is None else tree.tables[parent].scope
        upward = [*tree.join_key(index), *(v for v in keys if v in scope and v not in above)]
        children = tuple((tops[child], links) for child, links in plain.children if child not in wide)
        homes.append((len(nodes), table))
        rows = table.batch
        if len(upward) == len(tree.join_key(index)) and not wide:
            nodes.append(plain._replace(children=children))
            tops.append(len(nodes) - 1)
            continue
        while True:
            control.check()
            needed = dict.fromkeys([*upward, *(v for child in wide for v in tree.join_key(child))])
            states, codes = numbered(rows, [v for v in needed if v in rows.columns], sizes)
            nodes.append(SumNode(codes, max(1, states.count), children))
            if not wide:
                break
            child = wide.pop(0)
            low, high = carried[child].rows.ranges(states.batch[tree.join_key(child)], states.count)
            yield int((high - low).sum())
            own, theirs = expand_ranges(low, high)
            later = {*upward, *(v for other in wide for v in tree.join_key(other))}
            rows = states.batch.take(own, later & states.scope)
            rows.columns.update(
                carried[child].batch.take(theirs, later & carried[child].scope - states.scope).columns
            )
            children = (len(nodes) - 1, own.astype(np.int32)), (tops[child], theirs.astype(np.int32))
        carried[index] = states
        tops.append(len(nodes) - 1)
    return GroupedSum(nodes, homes, carried[len(tops) - 1].batch)


def numbered(
    batch: Batch, variables: Sequence[int], sizes: Sequence[int] | Mapping[int, int]
) -> tuple[Table, Codes]:
    """The distinct values of the variables, in order, and each row's place among them."""
    columns, own = batch[variables], [sizes[variable] for variable in variables]
    places = np.zeros(batch.count, np.int32)
    if math.prod(own) <= _DENSE * batch.count + 1:
        cells = np.ravel_multi_index(columns, own) if columns else places
        occurs = np.zeros(math.prod(own), bool)
        occurs[cells] = True
        places, found = (np.cumsum(occurs, dtype=np.int32) - 1)[cells], np.flatnonzero(occurs)
        values = [column.astype(np.int32) for column in np.unravel_index(found, own)] if columns else []
    else:
        order = sorting_order(columns, own)
        starts = run_starts([column[order] for column in columns])
        places[order], found = np.cumsum(starts, dtype=np.int32) - 1, order[starts]
        values = [column[found] for column in columns]
    return Table(tuple(variables), Rows(values, own, len(found), ordered=True)), places


def _root(tables: Sequence[Table], keys: Sequence[int]) -> int:
    """A table with all the keys, or else the one that leaves the fewest values to be carried."""

    def values(table: Table) -> int:
        return math.prod(int(np.count_nonzero(table.present(v))) for v in keys if v in table.scope)

    whole = [index for index, table in enumerate(tables) if table.scope.issuperset(keys)]
    if whole:
        return min(whole, key=lambda index: tables[index].count)
    return max(range(len(tables)), key=lambda index: values(tables[index]))
