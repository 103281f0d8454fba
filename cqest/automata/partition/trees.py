"""The paper's Algorithms 1 and 2: estimate and sample the trees of each state, one size after another."""

from __future__ import annotations

from functools import cache
from random import Random
from statistics import fmean

from cqest.automata.partition.partial_trees import Edge, Partial, extensions, is_complete, main_path_nfa
from cqest.automata.partition.sizes import PartitionSizes
from cqest.automata.partition.unrolling import State, Transition, Tree, Unrolled
from cqest.automata.partition.words import WordCounter
from cqest.runtime.control import Control


class TreeCounter:
    """One run. Estimates and sketches are made on first use, from those of smaller sizes, and then kept."""

    def __init__(self, automaton: Unrolled, sizes: PartitionSizes, random: Random, control: Control) -> None:
        self.automaton, self.sizes, self.random, self.control = automaton, sizes, random, control
        self.contains = automaton.accepts
        self.estimate = cache(self._estimate)
        self.sketch = cache(self._sketch)
        self.partition = cache(self._partition)
        self.count_words = cache(self._count_words)

    def _estimate(self, state: State) -> float:
        """Ñ(sⁱ): each transition counts for the share of its trees that no earlier one has."""
        transitions = self.automaton.transitions[state]
        total = 0.0
        for index, transition in enumerate(transitions):
            trees = 1.0
            for child in transition.children:
                trees *= self.estimate(child)
            total += trees * self._fresh_share(transition, transitions[:index])
        return total

    def _fresh_share(self, transition: Transition, earlier: list[Transition]) -> float:
        sizes = [child.size for child in transition.children]
        rivals = [
            t for t in earlier if t.symbol == transition.symbol and [c.size for c in t.children] == sizes
        ]
        if not rivals:
            return 1.0
        draws = range(self.sizes.trials)
        trees = ((transition.symbol, tuple(map(self.draw, transition.children))) for _ in draws)
        return fmean(not any(self.automaton.starts_with(rival, tree) for rival in rivals) for tree in trees)

    def _sketch(self, state: State) -> list[Tree]:
        """T̃(sⁱ)."""
        return [self.draw(state) for _ in range(self.sizes.trees)]

    def from_sketch(self, state: State) -> Tree:
        return self.random.choice(self.sketch(state))

    def draw(self, state: State) -> Tree:
        while (tree := self.sample(state)) is None:
            pass
        return tree

    def sample(self, state: State) -> Tree | None:
        """Algorithm 1: fill the smallest hole until none is left, or fail with None."""
        tree: Partial = state.size
        chance = 1.0  # The paper's φ: exactly the probability of having drawn `tree`.
        while not is_complete(tree):
            self.control.check()
            parts, estimates = self.partition(state, tree)
            (index,) = self.random.choices(range(len(parts)), estimates)
            tree = parts[index]
            chance *= estimates[index] / sum(estimates)
        return tree if self.random.random() < 1 / (2 * chance * self.estimate(state)) else None

    def _partition(self, state: State, tree: Partial) -> tuple[list[Partial], list[float]]:
        parts = extensions(tree, self.automaton.symbols)
        return parts, [self.estimate_partition_size(state, part) for part in parts]

    def estimate_partition_size(self, state: State, tree: Partial) -> float:
        """Ñ(sⁱ, t): the completions of the partial tree that the state accepts."""
        if is_complete(tree):
            return float(self.automaton.accepts(state, tree))
        return self.count_words(main_path_nfa(self.automaton, state, tree))

    def _count_words(self, layers: tuple[tuple[Edge, ...], ...]) -> float:
        return WordCounter(layers, self, self.sizes, self.random, self.control).count()
