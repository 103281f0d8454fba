"""A run of the FPRAS on a succinct NFA: the engine's sketches, with a pool of letters as a second child.

docs/paper.md shows why the engine's variance bound holds here.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cqest.arrays.logs import log_dot, log_sums
from cqest.arrays.types import Floats
from cqest.automata.layers import Layer
from cqest.automata.succinct.alphabets import Alphabet, Pool
from cqest.automata.succinct.weights import Flags, Indices, merge_rows, pick, pick_holders, places_of
from cqest.automata.succinct.words import accepting_rows, all_pairs


@dataclass(frozen=True, eq=False)
class Suffixes:
    """Weighted groups of suffixes, with the states that accept each."""

    holds: Flags
    logs: Floats

    @cached_property
    def log_masses(self) -> Floats:
        return log_dot(self.holds.T, self.logs)


@dataclass(frozen=True, eq=False)
class _Origins:
    """The members of the groups at one position: each is a class of the pool, then a shorter group."""

    group: Indices
    logs: Floats
    pool: Pool
    letter: Indices
    shorter: Indices


class WordRun:
    """`suffixes[i]` sketches the words from position i on. The run is `complete` if it dropped nothing."""

    def __init__(self, layers: Sequence[Layer], alphabet: Alphabet, alpha: float, rng: np.random.Generator):
        self.control, self.complete = alphabet.control, not alphabet.sampled
        self.suffixes = [Suffixes(np.ones((1, 1), dtype=np.bool_), np.zeros(1))]
        self._origins: list[_Origins] = []
        self._account = self.control.hold(0, "a sketch of the words")
        for layer in reversed(layers):
            pool = alphabet.pool(np.unique(layer.label).astype(np.int64), alpha, rng)
            suffixes, origins = self._extend(layer, pool, self.suffixes[0], alpha, rng)
            self._account.resize(self._account.size + 32 * len(origins.group) + suffixes.holds.nbytes)
            self.suffixes.insert(0, suffixes)
            self._origins.insert(0, origins)
        # Every transition is on an accepting run, so some word always survives.
        self.log_count = float(self.suffixes[0].logs[0])

    def draw(self, n: int, rng: np.random.Generator) -> Flags:
        """n words by weight, as flags (positions, n, sets) for the sets that hold each letter."""
        groups, words = np.zeros(n, dtype=np.int64), []
        for origins in self._origins:
            self.control.check()
            members = np.empty(n, dtype=np.int64)
            for group, places in places_of(groups):
                members[places] = pick(origins.group == group, origins.logs, len(places), rng)
            words.append(origins.pool.members[origins.letter[members]])
            groups = origins.shorter[members]
        return np.stack(words)

    def _extend(
        self, layer: Layer, pool: Pool, suffixes: Suffixes, alpha: float, rng: np.random.Generator
    ) -> tuple[Suffixes, _Origins]:
        """Put one more letter in front. A transition is drawn by its mass over its source's floor."""
        masses = log_dot(pool.members.T, pool.logs)[layer.label] + suffixes.log_masses[layer.target]
        floors = np.full(layer.states, -np.inf)
        np.maximum.at(floors, layer.source, masses)
        floors[np.isinf(floors)] = 0  # No word reaches such a state, so any value will do.
        shares = masses - floors[layer.source]
        total = float(np.exp(shares).sum())
        draws = math.ceil(alpha * total)
        self.control.reserve(draws * (100 + 2 * layer.states), "a sketch of the words")

        listed = len(pool.logs) * len(suffixes.logs) <= draws
        self.complete &= listed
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
        origins = _Origins(groups, logs, pool, first[alive], rest[alive])
        return Suffixes(holds, log_sums(groups, len(holds), logs)), origins
