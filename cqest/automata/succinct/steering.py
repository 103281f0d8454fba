"""`fpras` for succinct NFAs: the steered walk of docs/steering.md, whose candidates are fresh letters."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from cqest.arrays.logs import log_dot
from cqest.arrays.types import Floats
from cqest.automata.layers import Layer
from cqest.automata.succinct.alphabets import Alphabet, python_random
from cqest.automata.succinct.sketch import Suffixes, WordRun
from cqest.automata.succinct.weights import Flags, Indices, pick_holders, pick_in_rows
from cqest.automata.succinct.words import CELLS, Letters
from cqest.counting.problem import Answers, Audit, Weighed
from cqest.model import costs

_ALPHA_A_CANDIDATE = 4


class WordSketcher:
    """`count_exactly` is called only after a run that dropped nothing, and so has shown it to be cheap."""

    def __init__(
        self, layers: Sequence[Layer], alphabet: Alphabet, letters: Letters, count_exactly: Callable[[], int]
    ) -> None:
        self.layers, self.alphabet, self.letters, self.count_exactly = (
            layers,
            alphabet,
            letters,
            count_exactly,
        )
        # Where sets have an error, runs and trials weigh a word differently, by up to this factor.
        self.skew = math.exp(min(4 * len(layers) * math.atanh(alphabet.error), 100))
        # A sampled pool is a sketch of its own, and adds to the variance as a node does.
        self.nodes = math.ceil(self.skew * len(layers) * (2 if alphabet.sampled else 1))

    def run(self, alpha: float, rng: np.random.Generator) -> WordRun:
        return WordRun(self.layers, self.alphabet, alpha, rng)

    def run_work(self, alpha: float) -> float:
        pooled = len(self.alphabet.sets) * self.alphabet.work if self.alphabet.sampled else 0
        rows = [len(layer.source) for layer in self.layers]
        each = (pooled + count * (costs.LETTER_DRAW_WORK + costs.LETTER_CELL_WORK * count) for count in rows)
        return len(rows) * costs.LETTER_POSITION_WORK + alpha * sum(each)

    def freeze(
        self, alpha: float, guided: bool, rng: np.random.Generator, budget: float
    ) -> WordSketch | None:
        return WordSketch(self, alpha, rng) if self.run_work(alpha) <= budget else None


class WordSketch:
    def __init__(self, sketcher: WordSketcher, alpha: float, rng: np.random.Generator) -> None:
        self.sketcher, self.layers, self.alphabet = sketcher, sketcher.layers, sketcher.alphabet
        run = sketcher.run(alpha, rng)
        self.log_count, self.work, self._after = run.log_count, sketcher.run_work(alpha), run.suffixes[1:]
        self.exact_count = sketcher.count_exactly() if run.complete else None
        self._candidates = math.ceil(alpha / _ALPHA_A_CANDIDATE)
        self._cells = [
            self._candidates * (len(layer.source) + len(self.alphabet.sets)) + len(after.logs)
            for layer, after in zip(self.layers, self._after, strict=True)
        ]

    def walk(self, n: int, rng: np.random.Generator, answers: bool) -> Weighed:
        words = np.empty((n, len(self.layers) * answers), np.int64)
        logs, work = self._in_blocks(n, lambda some: self._weigh(words[some], None, rng))
        return Weighed(logs, words if answers else None, work)

    def audit(self, alpha: float, draws: int, rng: np.random.Generator) -> Audit:
        run, draws = self.sketcher.run(alpha, rng), math.ceil(self.sketcher.skew * draws)
        given, nothing = run.draw(draws, rng), np.empty((draws, 0), np.int64)
        logs, work = self._in_blocks(draws, lambda some: self._weigh(nothing[some], given[:, some], rng))
        shares = np.full(draws, run.log_count - math.log(draws))
        count = self.sketcher.count_exactly() if run.complete else None
        return Audit(logs, None, work + self.sketcher.run_work(alpha), shares, count)

    def _in_blocks(self, n: int, weigh: Callable[[slice], Floats]) -> tuple[Floats, float]:
        block = CELLS // max(self._cells) + 1
        logs = [weigh(slice(first, first + block)) for first in range(0, n, block)]
        position = len(logs) * costs.LETTER_POSITION_WORK + n * self._candidates * self.alphabet.work
        return np.concatenate(logs), len(self.layers) * position + n * costs.LETTER_CELL_WORK * sum(
            self._cells
        )

    def _weigh(self, words: Answers, given: Flags | None, rng: np.random.Generator) -> Floats:
        """ln ω of trials, which fill in `words` unless it has no columns, or of replays of the `given` words.

        `given` (positions, words, sets) flags the sets that hold each letter.
        """
        n, random = len(words), python_random(rng)
        live, logs, each = np.ones((n, 1), np.bool_), np.zeros(n), np.arange(n)
        for position, (layer, after) in enumerate(zip(self.layers, self._after, strict=True)):
            self.alphabet.control.check()
            enabled, masses = (
                live[:, layer.source],
                self.alphabet.log_sizes[layer.label] + after.log_masses[layer.target],
            )
            rows = pick_in_rows(np.where(enabled, masses, -np.inf), self._candidates, rng).ravel()
            members, spell = self.alphabet.draw(layer.label[rows].astype(np.int64), rng)
            members = members.reshape(n, self._candidates, -1).copy()
            classes = pick_holders(after.holds, after.logs, layer.target[rows], rng).reshape(n, -1)
            if given is not None:
                members[:, 0] = given[position]
                live, meets = _advance(layer, enabled, members[:, 0], after)
                lost = ~meets.any(axis=1)
                logs[lost], live[lost], meets[lost] = (
                    np.inf,
                    True,
                    True,
                )  # They go on only to keep their place.
                classes[:, 0] = pick_in_rows(np.where(meets, after.logs, -np.inf), 1, rng)[:, 0]
            fires = enabled[:, None] & members[:, :, layer.label] & after.holds[:, layer.target][classes]
            shares = 1 / np.maximum(1, fires.sum(axis=2))
            if given is None:
                chosen: Indices = pick_in_rows(np.log(shares), 1, rng)[:, 0]
                live, meets = _advance(layer, enabled, members[each, chosen], after)
                if words.shape[1]:
                    spelled = [spell(row, random) for row in (each * self._candidates + chosen).tolist()]
                    words[:, position] = self.sketcher.letters.encode(spelled)
            logs += log_dot(enabled, masses) + np.log(shares.mean(axis=1)) - log_dot(meets, after.logs)
        return logs


def _advance(layer: Layer, enabled: Flags, members: Flags, after: Suffixes) -> tuple[Flags, Flags]:
    """Each word's states after a letter that the sets `members` hold, and the classes that meet them."""
    word, fired = np.nonzero(enabled & members[:, layer.label])
    live = np.zeros((len(enabled), after.holds.shape[1]), np.bool_)
    live[word, layer.target[fired]] = True
    return live, live.astype(np.float32) @ after.holds.T.astype(np.float32) > 0
