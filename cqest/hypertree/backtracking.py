"""Decide whether a hypergraph has a decomposition of a given width.

This is det-k-decomp (Gottlob and Samer, "A Backtracking-Based Algorithm for Hypertree Decomposition", 2009):
try each cover of a component's border, solve the components that it leaves, and remember every verdict.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator

from cqest.hypertree.hypergraph import Budget, Cover, Hypergraph, Strategy, bits


class WidthSearch:
    """The search at one width. It keeps its verdicts when a budget runs out, so `run` can be called again.

    `hint` names the cover to try first for a component.
    """

    def __init__(
        self, graph: Hypergraph, width: int, hint: Callable[[int], Cover | None] | None = None
    ) -> None:
        self._graph = graph
        self._width = width
        self._hint = hint
        self._solved: Strategy = {}
        self._failed: set[int] = set()

    def run(self, budget: Budget) -> Strategy | None:
        """A strategy of at most this width, or None if there is none. Raises `OutOfWork`."""
        for part in self._graph.components(self._graph.vertices):
            # A stack of generators stands in for recursion, which would be as deep as the tree.
            stack = [] if part[0] in self._solved else [self._solve(*part, budget)]
            while stack:
                child = next(stack[-1], None)
                if child is None:
                    stack.pop()
                else:
                    stack.append(self._solve(*child, budget))
            if part[0] in self._failed:
                return None
        return self._solved

    def _solve(self, component: int, border: int, budget: Budget) -> Generator[tuple[int, int], None, None]:
        """Reach a verdict on `component`, yielding each smaller component whose verdict is needed first."""
        solved, failed = self._solved, self._failed
        tried = {component}
        for cover, held in self._covers(component, border, budget):
            rest = component & ~held
            if rest in tried or rest in failed:
                continue
            tried.add(rest)
            budget.spend(2 + rest.bit_count() // 4)
            parts = self._graph.components(rest)
            if any(part in failed for part, _ in parts):
                continue
            # The longest border is the likeliest to fail.
            for part in sorted(parts, key=lambda part: -part[1].bit_count()):
                if part[0] not in solved:
                    yield part
                    if part[0] in failed:
                        break
            else:
                solved[component] = cover
                return
        failed.add(component)

    def _covers(self, component: int, border: int, budget: Budget) -> Iterator[tuple[Cover, int]]:
        """Covers of the border, with their vertices: at least one for each bag that the width allows."""
        hinted = self._hint(component) if self._hint else None
        if hinted and not border & ~self._graph.union(hinted):
            yield hinted, self._graph.union(hinted)

        edges = self._graph.edges
        entering: list[int] | None = None
        for cover, held in self._border_covers(border, budget):
            yield cover, held
            if len(cover) == self._width:
                continue
            if entering is None:
                entering = self._entering(component, border, budget)
            stack = [(cover, held, iter(range(len(entering))))]
            while stack:
                cover, held, positions = stack[-1]
                for position in positions:
                    budget.spend(1)
                    edge = entering[position]
                    if edges[edge] & component & ~held:
                        yield (*cover, edge), held | edges[edge]
                        if len(cover) + 1 < self._width:
                            later = iter(range(position + 1, len(entering)))
                            stack.append(((*cover, edge), held | edges[edge], later))
                            break
                else:
                    stack.pop()

    def _border_covers(self, border: int, budget: Budget) -> Iterator[tuple[Cover, int]]:
        """Branch on the edges that hold one missing vertex, until none is missing."""
        edges, incident = self._graph.edges, self._graph.incident
        scarce_first = sorted(bits(border), key=lambda vertex: len(incident[vertex]))
        shares = [(edges[edge] & border).bit_count() for vertex in scarce_first for edge in incident[vertex]]
        largest_share = max(shares, default=0)
        budget.spend(5 + len(scarce_first) + len(shares) // 8)
        stack: list[tuple[Cover, int]] = [((), 0)]
        seen: set[tuple[int, int]] = set()
        while stack:
            cover, held = stack.pop()
            missing = border & ~held
            if not missing:
                yield cover, held
                continue
            holders = incident[next(vertex for vertex in scarce_first if missing >> vertex & 1)]
            least_gain = missing.bit_count() - (self._width - len(cover) - 1) * largest_share
            gains = [(gain, e) for e in holders if (gain := (edges[e] & missing).bit_count()) >= least_gain]
            budget.spend(2 + len(holders) // 8 + len(gains))
            for _, edge in sorted(gains):
                if (len(cover), held | edges[edge]) not in seen:
                    seen.add((len(cover), held | edges[edge]))
                    stack.append(((*cover, edge), held | edges[edge]))

    def _entering(self, component: int, border: int, budget: Budget) -> list[int]:
        """One edge for each way to hold part of the component, those that leave short borders first."""
        edges, incident = self._graph.edges, self._graph.incident
        by_part = {edges[edge] & component: edge for vertex in bits(component) for edge in incident[vertex]}
        budget.spend(component.bit_count() + len(by_part))
        return sorted(by_part.values(), key=lambda edge: -(edges[edge] & border).bit_count())
