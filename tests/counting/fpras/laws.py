"""The exact laws of a steered trial and of a replay, by enumeration, written from docs/steering.md."""

import math
from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np

MISSING = -1


def merged(outcomes):
    law = defaultdict(float)
    for key, chance in outcomes:
        law[key] += chance
    return law.items()


class Laws:
    """A tree is (split, label, first, second), and None is a missing child. `least` is as in the kernels."""

    def __init__(self, shapes, layers, least):
        self.shapes, self.least = shapes, least
        self.classes = {MISSING: [(frozenset({0}), 1.0)]}
        for shape, layer in enumerate(layers):
            sets = np.split(layer.sets.items, layer.sets.starts[1:-1]) if len(layer) else []
            self.classes[shape] = [
                (frozenset(s.tolist()), w) for s, w in zip(sets, np.exp(layer.log_weights), strict=True)
            ]
        for name in ("rows", "candidates", "others", "trial", "replay", "accepting"):
            setattr(self, name, cache(getattr(self, name)))

    def children(self, shape, split):
        return (*self.shapes[shape].splits[split].children, MISSING, MISSING)[:2]

    def rows(self, shape, split):
        rows = self.shapes[shape].splits[split].rules.rows
        return np.column_stack([rows.left, rows.right, rows.label, rows.state]).tolist()

    def fitting(self, shape, split, label, states):
        return [row for row in self.rows(shape, split) if row[2] == label and row[3] in states]

    def narrowed(self, shape, split, label, states, side, other):
        return frozenset(
            row[side] for row in self.fitting(shape, split, label, states) if row[1 - side] in other
        )

    def meeting(self, shape, states):
        return [(members, weight) for members, weight in self.classes[shape] if members & states]

    def mass(self, shape, states):
        return sum(weight for _, weight in self.meeting(shape, states))

    def accepting(self, shape, tree):
        if tree is None:
            return frozenset({0})
        first, second = map(self.accepting, self.children(shape, tree[0]), tree[2:])
        return frozenset(
            s
            for a, b, label, s in self.rows(shape, tree[0])
            if label == tree[1] and a in first and b in second
        )

    def candidates(self, shape, states):
        """Z, M, and each combination with its H and its chance. M is None where T is exact."""
        found, live = {}, set()
        for split in range(len(self.shapes[shape].splits)):
            pairs = product(*(self.classes[child] for child in self.children(shape, split)))
            for ((first, a), (second, b)), label in product(
                pairs, {row[2] for row in self.rows(shape, split)}
            ):
                rows = [
                    r for r in self.fitting(shape, split, label, states) if r[0] in first and r[1] in second
                ]
                live |= {(split, *row) for row in rows}
                if rows:
                    found[split, label, first, second] = len(rows), a * b * len(rows)
        total = sum(mass for _, mass in found.values())
        draws = (
            self.least + int(2 * math.sqrt(len(live))) if len({(r[0], r[3]) for r in live}) < len(live) else 1
        )
        if len(self.shapes[shape].splits) == 1 and self.children(shape, 0)[1] == MISSING:
            draws = None
        return total, draws, {key: (rows, mass / total) for key, (rows, mass) in found.items()}

    def others(self, shape, states):
        """The law of the sum of 1/H over M - 1 candidates."""
        _, draws, found = self.candidates(shape, states)
        law = [(0.0, 1.0)]
        for _ in range(draws - 1):
            law = merged((round(s + 1 / rows, 12), p * q) for s, p in law for rows, q in found.values())
        return law

    def totals(self, shape, states, combination):
        """Given one candidate: each T, its chance, and M times the chance that this one is then chosen."""
        total, draws, found = self.candidates(shape, states)
        share = 1 / found[combination][0]
        if draws is None:
            mean = sum(chance / rows for rows, chance in found.values())
            return [(total * mean, 1.0, share / mean)]
        return [
            (total * (s + share) / draws, p, draws * share / (s + share))
            for s, p in self.others(shape, states)
        ]

    def trial(self, shape, states):
        """The law of (tree, ω)."""
        if shape == MISSING:
            return [((None, 1.0), 1.0)]
        outcomes = []
        for combination, (_, chance) in self.candidates(shape, states)[2].items():
            split, label, _, second = combination
            left, right = self.children(shape, split)
            one = self.narrowed(shape, split, label, states, 0, second)
            for (a, x), p in self.trial(left, one):
                two = self.narrowed(shape, split, label, states, 1, self.accepting(left, a))
                scale = x / self.mass(left, one) / self.mass(right, two)
                for ((b, y), q), (total, r, chosen) in product(
                    self.trial(right, two), self.totals(shape, states, combination)
                ):
                    outcomes.append(
                        (((split, label, a, b), round(total * scale * y, 9)), chance * p * q * r * chosen)
                    )
        return merged(outcomes)

    def replay(self, shape, states, tree):
        """The law of ω, where that is finite."""
        if tree is None:
            return [(1.0, 1.0)]
        split, label, a, b = tree
        left, right = self.children(shape, split)
        two, outcomes = self.narrowed(shape, split, label, states, 1, self.accepting(left, a)), []
        for second, v in self.meeting(right, two):
            one = self.narrowed(shape, split, label, states, 0, second)
            for first, u in self.meeting(left, one):
                scale = 1 / self.mass(left, one) / self.mass(right, two)
                totals = self.totals(shape, states, (split, label, first, second))
                for (x, p), (y, q), (total, r, _) in product(
                    self.replay(left, one, a), self.replay(right, two, b), totals
                ):
                    outcomes.append((round(total * scale * x * y, 9), u * v * scale * p * q * r))
        return merged(outcomes)

    def labels(self, shape, tree):
        """In post-order."""
        if tree is None:
            return ()
        first, second = map(self.labels, self.children(shape, tree[0]), tree[2:])
        return first + second + (tree[1],) * self.shapes[shape].labelled
