"""`walk` for succinct NFAs: spell a word from left to right, steered by the number of runs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cqest.arrays.logs import log_dot, log_sums
from cqest.arrays.types import Floats
from cqest.automata.layers import Layer
from cqest.automata.succinct.alphabets import Alphabet, python_random
from cqest.automata.succinct.weights import pick_in_rows
from cqest.automata.succinct.words import CELLS, Letters
from cqest.counting.problem import Answers, Trials


class WordWalk:
    """A trial holds the set of live states, and its potential is the number of runs from them.

    It draws a transition by its share of the potential, then a letter from the transition's set. The
    step's ratio is the runs from the distinct targets, over those summed for all transitions that fire.
    """

    def __init__(self, layers: Sequence[Layer], alphabet: Alphabet, letters: Letters) -> None:
        self.layers, self.alphabet, self.letters = layers, alphabet, letters
        runs = [np.zeros(1)]
        for layer in reversed(layers):
            through = alphabet.log_sizes[layer.label] + runs[-1][layer.target]
            runs.append(log_sums(layer.source, layer.states, through))
        self.log_bound, self.nodes = float(runs[-1][0]), len(layers)
        self.runs_after = runs[-2::-1]

    def run(self, n: int, rng: np.random.Generator, answers: bool) -> Trials:
        widest = max(len(self.alphabet.sets), *(len(layer.source) for layer in self.layers))
        block = CELLS // widest + 1
        weights = np.empty(n)
        words = np.empty((n, len(self.layers) if answers else 0), dtype=np.int64)
        for first in range(0, n, block):
            weights[first : first + block] = self._trials(words[first : first + block], rng)
        work = n * sum(self.alphabet.work + 100 + 40 * len(layer.source) for layer in self.layers)
        return Trials(weights, words if answers else None, work)

    def _trials(self, words: Answers, rng: np.random.Generator) -> Floats:
        """Fill in `words`, unless it has no columns, and return each trial's weight."""
        n = len(words)
        random = python_random(rng)
        live = np.ones((n, 1), dtype=np.bool_)
        logs = np.zeros(n)
        for position, (layer, runs) in enumerate(zip(self.layers, self.runs_after, strict=True)):
            self.alphabet.control.check()
            enabled = live[:, layer.source]
            shares = np.where(enabled, self.alphabet.log_sizes[layer.label] + runs[layer.target], -np.inf)
            chosen = pick_in_rows(shares, 1, rng)[:, 0]
            members, spell = self.alphabet.draw(layer.label[chosen].astype(np.int64), rng)
            trial, fired = np.nonzero(enabled & members[:, layer.label])
            arrivals = np.bincount(trial * len(runs) + layer.target[fired], minlength=n * len(runs))
            times = arrivals.reshape(n, len(runs))
            live = times > 0
            logs += log_dot(live, runs) - log_dot(times, runs)
            if words.shape[1]:
                words[:, position] = self.letters.encode([spell(row, random) for row in range(n)])
        return np.exp(np.minimum(logs, 0))
