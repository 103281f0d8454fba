"""Trials and replays of the walk that a frozen sketch steers. docs/steering.md has the symbols and the proof.

The nodes of a tree are numbered in pre-order from 1, and node 0 is the missing child. A row of `sets`
(nodes, states) holds a node's Q, or else the states that accept its subtree.
"""

from __future__ import annotations

import math

import numpy as np

from cqest.arrays.types import Codes, Floats, Offsets
from cqest.counting.fpras.choices import Scratch, choose_candidate, choose_label, follow, weigh
from cqest.counting.fpras.frozen import LEFT, RIGHT, STATE, FlatLayers, FlatShapes
from cqest.counting.problem import Answers
from cqest.model import costs
from cqest.runtime.kernel import kernel


@kernel
def _is_unary(shapes: FlatShapes, shape: int) -> bool:
    split = shapes.first_split[shape]
    return shapes.first_split[shape + 1] == split + 1 and shapes.children[split, RIGHT] == 0


@kernel
def _states_of(layers: FlatLayers, own: int) -> Codes:
    return layers.sets.items[layers.sets.starts[own] : layers.sets.starts[own + 1]]


@kernel
def make_trials(
    shapes: FlatShapes,
    layers: FlatLayers,
    scratch: Scratch,
    sets: Codes,
    least: int,
    rng: np.random.Generator,
    log_weights: Floats,
    labels: Answers,
) -> int:
    """Fill labels (trials, size) in post-order, and log_weights (trials,) with ln ω. Returns the number done.

    A unary root has made its choice: its label is in place, and `log_weights` lacks its T.
    """
    tree, sizes, before = np.zeros((len(sets), 8), np.int64), np.ones(len(sets), np.int64), scratch.work[0]
    shape, split, label, parent = tree[:, 0], tree[:, 1], tree[:, 2], tree[:, 3]
    start, visited, children = tree[:, 4], tree[:, 5], tree[:, 6:]
    for trial in range(len(labels)):
        node, used, log_weight, second = 1, 2, 0.0, 0
        tree[1], sets[:2, 0] = 0, 0
        shape[1] = len(shapes.sizes) - 1
        while node:
            side, states = visited[node], sets[node, : sizes[node]]
            if side == 0:
                log_total, split[node], label[node], second = (
                    0.0,
                    shapes.first_split[shape[node]],
                    labels[trial, -1],
                    0,
                )
                if not _is_unary(shapes, shape[node]):
                    log_total, split[node], label[node], second = choose_candidate(
                        shapes, layers, scratch, shape[node], states, least, sizes[:0], rng
                    )
                elif node > 1:
                    log_total, label[node] = choose_label(shapes, layers, scratch, split[node], states, rng)
                log_weight += log_total
            below, first = (
                shapes.children[split[node]],
                sets[children[node, LEFT], : sizes[children[node, LEFT]]],
            )
            if side < 2 and below[side]:
                other = first if side else _states_of(layers, second)
                sizes[used] = follow(
                    shapes.by_state,
                    scratch,
                    split[node],
                    label[node],
                    states,
                    1 - side,
                    other,
                    side,
                    sets[used],
                )
                log_weight -= weigh(layers, scratch, below[side], sets[used, : sizes[used]], rng)[0]
                tree[used] = 0
                shape[used], parent[used], children[node, side] = below[side], node, used
                start[used] = start[node] + side * shapes.sizes[below[LEFT]]
                visited[node] += 1
                node, used = used, used + 1
            else:
                other = sets[children[node, RIGHT], : sizes[children[node, RIGHT]]]
                sizes[node] = follow(
                    shapes.by_left, scratch, split[node], label[node], first, RIGHT, other, STATE, sets[node]
                )
                if shapes.sizes[shape[node]] > shapes.sizes[below[LEFT]] + shapes.sizes[below[RIGHT]]:
                    labels[trial, start[node] + shapes.sizes[shape[node]] - 1] = label[node]
                node = parent[node]
        log_weights[trial] = log_weight
        scratch.work[0] += costs.STEER_NODE_WORK * used
        if scratch.work[0] - before > costs.KERNEL_CALL_WORK:
            return trial + 1
    return len(labels)


@kernel
def replay(
    shapes: FlatShapes,
    layers: FlatLayers,
    scratch: Scratch,
    sets: Codes,
    least: int,
    rng: np.random.Generator,
    tree: Offsets,
) -> float:
    """ln ω, without a unary root's T, for an answer as `Outcome.draw_trees` gives it."""
    count, sets[0, 0] = len(tree), 0
    sizes, children = np.ones(count + 1, np.int64), np.zeros((count + 1, 2), np.int64)
    stack, height = np.empty(count, np.int64), 0
    for node in range(count, 0, -1):
        split, label = shapes.first_split[tree[node - 1, 0] + 1] + tree[node - 1, 1], tree[node - 1, 2]
        for side in range(2):
            if shapes.children[split, side]:
                height -= 1
                children[node, side] = stack[height]
        first = sets[children[node, LEFT], : sizes[children[node, LEFT]]]
        other = sets[children[node, RIGHT], : sizes[children[node, RIGHT]]]
        sizes[node] = follow(shapes.by_left, scratch, split, label, first, RIGHT, other, STATE, sets[node])
        stack[height], height = node, height + 1
    log_weight = 0.0
    for node in range(1, count + 1):  # The root's one state accepts the tree, so that is its Q already.
        shape, label, states = tree[node - 1, 0] + 1, tree[node - 1, 2], sets[node, : sizes[node]]
        split = shapes.first_split[shape] + tree[node - 1, 1]
        own, first = np.array([0, 0, label, split]), sets[children[node, LEFT], : sizes[children[node, LEFT]]]
        for side in range(RIGHT, LEFT - 1, -1):
            child = children[node, side]
            if child:
                other = first if side else _states_of(layers, own[RIGHT])
                sizes[child] = follow(
                    shapes.by_state, scratch, split, label, states, 1 - side, other, side, sets[child]
                )
                log_mass, own[side] = weigh(
                    layers, scratch, shapes.children[split, side], sets[child, : sizes[child]], rng
                )
                if log_mass == -math.inf:
                    return math.inf
                log_weight -= log_mass
        if not _is_unary(shapes, shape):
            log_weight += choose_candidate(shapes, layers, scratch, shape, states, least, own, rng)[0]
        elif node > 1:
            log_weight += choose_label(shapes, layers, scratch, split, states, rng)[0]
    scratch.work[0] += costs.STEER_NODE_WORK * count + costs.STEER_REPLAY_WORK
    return log_weight
