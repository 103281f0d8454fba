"""`fpras` for succinct NFAs: the engine's sketches, with a pool of letters as a second child.

docs/automata.md shows why the engine's variance bound holds here.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cqest.arrays.logs import log_dot, log_sums
from cqest.arrays.types import Floats
from cqest.automata.layers import Layer
from cqest.automata.succinct.alphabets import Alphabet, Pool, Spelling, python_random
from cqest.automata.succinct.weights import Flags, Indices, merge_rows, pick, pick_holders, places_of
from cqest.automata.succinct.words import Letters, accepting_rows, all_pairs
from cqest.counting.problem import Answers
from cqest.model import costs
from cqest.runtime.control import Control


@dataclass(frozen=True, eq=False)
class _Suffixes:
    """Weighted groups of suffixes, with the states that accept each."""

    holds: Flags
    logs: Floats


@dataclass(frozen=True, eq=False)
class _Origins:
    """The members of the groups at one position: each is a class of letters, then a shorter group."""

    group: Indices
    logs: Floats
    letter: Indices
    shorter: Indices
    spell: Spelling
    complete: bool


@dataclass(frozen=True, eq=False)
class WordSketch:
    log_count: float
    origins: list[_Origins]
    letters: Letters
    control: Control
    exact_count: int | None

    def draw(self, n: int, rng: np.random.Generator) -> Answers:
        random = python_random(rng)
        words = np.empty((n, len(self.origins)), dtype=np.int64)
        groups = np.zeros(n, dtype=np.int64)
        for position, origins in enumerate(self.origins):
            members = np.empty(n, dtype=np.int64)
            for group, places in places_of(groups):
                self.control.check()
                members[places] = pick(origins.group == group, origins.logs, len(places), rng)
            spelled = [origins.spell(letter, random) for letter in origins.letter[members].tolist()]
            words[:, position] = self.letters.encode(spelled)
            groups = origins.shorter[members]
        return words


class WordSketcher:
    """`count_exactly` is called only after a run that dropped nothing, and so has shown it to be cheap."""

    def __init__(
        self, layers: Sequence[Layer], alphabet: Alphabet, letters: Letters, count_exactly: Callable[[], int]
    ) -> None:
        self.count_exactly = count_exactly
        self.layers, self.alphabet, self.letters = layers, alphabet, letters
        self.control = alphabet.control
        # A sampled pool is a sketch of its own, and adds to the variance as a node does.
        self.nodes = len(layers) * (2 if alphabet.sampled else 1)

    def predicted_work(self, alpha: float) -> float:
        pooled = len(self.alphabet.sets) * self.alphabet.work if self.alphabet.sampled else 0
        rows = [len(layer.source) for layer in self.layers]
        return alpha * sum(
            pooled + count * (costs.LETTER_DRAW_WORK + costs.LETTER_CELL_WORK * count) for count in rows
        )

    def run(self, alpha: float, rng: np.random.Generator, answers: bool) -> WordSketch:
        suffixes = _Suffixes(np.ones((1, 1), dtype=np.bool_), np.zeros(1))
        kept: list[_Origins] = []
        complete = not self.alphabet.sampled
        for layer in reversed(self.layers):
            pool = self.alphabet.pool(np.unique(layer.label).astype(np.int64), alpha, rng)
            suffixes, origins = self._extend(layer, pool, suffixes, alpha, rng)
            complete &= origins.complete
            if answers:
                kept.append(origins)
        # Every transition is on an accepting run, so some word always survives.
        log_count = float(suffixes.logs[0])
        exact = self.count_exactly() if complete else None
        return WordSketch(log_count, kept[::-1], self.letters, self.control, exact)

    def _extend(
        self, layer: Layer, pool: Pool, suffixes: _Suffixes, alpha: float, rng: np.random.Generator
    ) -> tuple[_Suffixes, _Origins]:
        """Put one more letter in front. A transition is drawn by its mass over its source's floor."""
        masses = log_dot(pool.members.T, pool.logs)[layer.label]
        masses += log_dot(suffixes.holds.T, suffixes.logs)[layer.target]
        floors = np.full(layer.states, -np.inf)
        np.maximum.at(floors, layer.source, masses)
        floors[np.isinf(floors)] = 0  # No word reaches such a state, so any value will do.
        shares = masses - floors[layer.source]
        total = float(np.exp(shares).sum())
        draws = math.ceil(alpha * total)
        self.control.reserve(draws * (100 + 2 * layer.states), "a sketch of the words")

        listed = len(pool.logs) * len(suffixes.logs) <= draws
        if listed:
            first, rest = all_pairs(len(pool.logs), len(suffixes.logs))
            logs = pool.logs[first] + suffixes.logs[rest]
        else:
            rows = pick(np.isfinite(shares), shares, draws, rng)
            first = pick_holders(pool.members, pool.logs, layer.label[rows], rng)
            rest = pick_holders(suffixes.holds, suffixes.logs, layer.target[rows], rng)
            pairs, hits = np.unique(first * len(suffixes.logs) + rest, return_counts=True)
            first, rest = np.divmod(pairs, len(suffixes.logs))
            logs = np.log(hits * total / draws)

        accepted, rates = [], []
        for block in accepting_rows(layer, pool.members, suffixes.holds, first, rest, self.control):
            accepted.append(block > 0)
            rates.append(np.zeros(len(block)) if listed else log_dot(block, -floors))
        states = np.concatenate(accepted)
        alive = states.any(axis=1)
        logs = logs[alive] - np.concatenate(rates)[alive]
        holds, groups = merge_rows(states[alive])
        origins = _Origins(groups, logs, first[alive], rest[alive], pool.spell, listed)
        return _Suffixes(holds, log_sums(groups, len(holds), logs)), origins
