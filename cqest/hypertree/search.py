"""Close in on the least width from both sides, within a budget of work.

`reductions` settles acyclic inputs, leaves the cyclic core of the others and gives a first lower bound.
`greedy` gives a first tree, and `backtracking` decides one width. Edges that lie inside other edges stay
available as covers, because under the fourth condition of `Decomposition` they can lower the width.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from random import Random

from cqest.hypertree.backtracking import WidthSearch
from cqest.hypertree.decomposition import Decomposition, Node
from cqest.hypertree.greedy import greedy_strategy
from cqest.hypertree.hypergraph import Budget, Cover, Hypergraph, OutOfWork, Strategy, bits, number_variables
from cqest.hypertree.reductions import clique_bound, remove_ears, without_twins
from cqest.model.errors import LimitError

FIRST_ROUND_STEPS = 3_000

Layout = list[tuple[int, Cover, int]]
"""Each node's bag, cover and parent's position, parents first. The first node is the root."""


def least_width(
    edges: Mapping[Hashable, Iterable[Hashable]], budget: int, max_width: int | None = None
) -> Decomposition:
    """The narrowest decomposition found in `budget` steps, beyond one greedy pass that is always made."""
    graph, variables = number_variables(edges.values())
    cyclic_vertices, parents = remove_ears(graph)
    if cyclic_vertices:
        bracket = _Bracket(graph, without_twins(graph, cyclic_vertices), max_width)
        bracket.narrow(budget)
        layout, lower = bracket.layout, bracket.lower
    else:
        layout, lower = _join_tree_layout(graph, parents), min(1, len(edges))
    width = _width(layout)
    if max_width is not None and width > max_width:
        if lower > max_width:
            least = f"is {width}" if lower == width else f"lies between {lower} and {width}"
            raise LimitError(f"max_width={max_width} is too small: the least width {least}")
        raise LimitError(
            f"no decomposition within max_width={max_width} was found before the work budget ran out: "
            f"the least width lies between {lower} and {width}"
        )
    return Decomposition(width, lower == width, _named_tree(layout, list(edges), variables))


class _Bracket:
    """The best layout so far, and a proved `lower` bound on the width."""

    def __init__(self, graph: Hypergraph, core_vertices: int, max_width: int | None) -> None:
        self._graph = graph
        self._core = graph if core_vertices == graph.vertices else graph.restricted(core_vertices)
        self._max_width = max_width
        self._searches: dict[int, WidthSearch] = {}
        self._random = Random(0)
        self.layout = _strategy_layout(graph, greedy_strategy(graph)[0])
        self.lower = max(2, clique_bound(self._core))

    def narrow(self, steps: int) -> None:
        """Take turns, in ever longer rounds, so that one hard width cannot starve the other attempts."""
        round_steps = FIRST_ROUND_STEPS
        while steps > 0 and self._is_open():
            round_steps = min(round_steps, steps)
            for attempt, eighths in ((self._restart_greedy, 1), (self._raise_lower, 5), (self._cut_upper, 2)):
                with suppress(OutOfWork):
                    budget = Budget(round_steps * eighths // 8)
                    while self._is_open():
                        attempt(budget)
            steps -= round_steps
            round_steps *= 3

    def _is_open(self) -> bool:
        return self.lower < _width(self.layout) and (self._max_width is None or self.lower <= self._max_width)

    def _restart_greedy(self, budget: Budget) -> None:
        budget.spend(16 * self._graph.vertices.bit_count() + len(self._graph.edges))
        strategy, steps = greedy_strategy(self._graph, self._random)
        if max(map(len, strategy.values())) < _width(self.layout):
            self.layout = _strategy_layout(self._graph, strategy)
        budget.spend(steps)

    def _raise_lower(self, budget: Budget) -> None:
        self._decide(self.lower, budget)

    def _cut_upper(self, budget: Budget) -> None:
        width = _width(self.layout) - 1
        self._decide(min(width, self._max_width or width), budget)

    def _decide(self, width: int, budget: Budget) -> None:
        if width not in self._searches:
            self._searches[width] = WidthSearch(self._core, width)
        strategy = self._searches[width].run(budget)
        if strategy is not None and self._core is not self._graph:
            # A failure on the core is final, but a success need not extend to the ears, because of the
            # fourth condition. So the whole graph is searched too, trying the core's covers first.
            on_core, core = strategy, self._core.vertices
            strategy = WidthSearch(self._graph, width, lambda part: on_core.get(part & core)).run(budget)
        del self._searches[width]
        if strategy is None:
            self.lower = width + 1
        else:
            self.layout = _strategy_layout(self._graph, strategy)


def _width(layout: Layout) -> int:
    return max(len(cover) for _, cover, _ in layout)


def _join_tree_layout(graph: Hypergraph, parents: dict[int, int | None]) -> Layout:
    layout: Layout = []
    positions: dict[int | None, int] = {None: 0}  # Trees that share no vertex can hang anywhere.
    for edge, parent in reversed(parents.items()):
        positions[edge] = len(layout)
        layout.append((graph.edges[edge], (edge,), positions[parent]))
    return layout or [(0, (), 0)]


def _strategy_layout(graph: Hypergraph, strategy: Strategy) -> Layout:
    layout: Layout = []
    stack = [(*part, 0, False) for part in reversed(graph.components(graph.vertices))]
    while stack:
        component, border, parent, only_child = stack.pop()
        cover = strategy[component]
        bag = graph.union(cover) & (component | border)
        if only_child and not layout[parent][0] & ~bag:
            # The parent's bag adds nothing, so this node takes its place.
            position = parent
            layout[position] = (bag, cover, layout[position][2])
        else:
            position = len(layout)
            layout.append((bag, cover, parent))
        parts = graph.components(component & ~bag)
        stack.extend((*part, position, len(parts) == 1) for part in reversed(parts))
    return layout


def _named_tree(layout: Layout, names: Sequence[Hashable], variables: Sequence[Hashable]) -> Node:
    children: list[list[Node]] = [[] for _ in layout]
    for position in reversed(range(len(layout))):
        bag, cover, parent = layout[position]
        node = Node(
            frozenset(variables[vertex] for vertex in bits(bag)),
            tuple(names[edge] for edge in sorted(cover)),
            tuple(reversed(children[position])),
        )
        children[parent].append(node)
    return node
