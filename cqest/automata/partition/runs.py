"""Run the paper's procedure on a tree automaton of any arity, and put an interval around its runs."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable
from random import Random
from statistics import fmean, stdev

from cqest.automata.partition.sizes import PartitionSizes
from cqest.automata.partition.trees import TreeCounter
from cqest.automata.partition.unrolling import Rule, Tree, Unrolled, from_binary, to_binary
from cqest.model.errors import LimitError, warn
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.runtime.control import Control, OutOfTime

_FEWEST_RUNS = 4
# The procedure recurses on the size, and counts in floats.
_MOST_NODES = 40


def unroll(rules: Iterable[Rule], initial: Iterable[Hashable], size: int, control: Control) -> Unrolled:
    if size > _MOST_NODES:
        raise LimitError(f"method='partition' takes trees of up to {_MOST_NODES} nodes; use method='fpras'")
    rules = list(rules)
    if all(len(children) in (0, 2) for _, _, children in rules):
        return Unrolled(rules, initial, size, control)
    return Unrolled(to_binary(rules), initial, 2 * size - 1, control)


def sample_trees(
    automaton: Unrolled, n: int, sizes: PartitionSizes, options: Options, control: Control
) -> list[Tree]:
    if automaton.root not in automaton.transitions:
        return []
    counter = TreeCounter(automaton, sizes, Random(options.seed), control)
    return [from_binary(counter.draw(automaton.root)) for _ in range(n)]


def count_trees(automaton: Unrolled, sizes: PartitionSizes, options: Options, control: Control) -> Estimate:
    if automaton.root not in automaton.transitions:
        return _result(0, 0, 0, True, 0.0, options, control)
    random = Random(options.seed)
    runs: list[float] = []
    found = None
    try:
        while found is None or not found.converged:
            control.check()
            runs.append(TreeCounter(automaton, sizes, random, control).estimate(automaton.root))
            control.report(f"partition: {len(runs)} runs, about {fmean(runs):.4g}")
            if len(runs) >= _FEWEST_RUNS:
                found = _summary(runs, sizes, options, control)
    except OutOfTime:
        if found is None:
            raise
        warn(f"the timeout passed before the interval was within epsilon={options.epsilon:g}")
    return _summary(runs, sizes, options, control)


def _summary(runs: list[float], sizes: PartitionSizes, options: Options, control: Control) -> Estimate:
    """A t interval, widened by the share of overlap that all the trials could have missed."""
    from scipy.special import stdtrit

    mean = fmean(runs)
    stderr = stdev(runs) / math.sqrt(len(runs)) / mean
    unseen = math.log(2 / options.delta) / (len(runs) * sizes.trials)
    margin = float(stdtrit(len(runs) - 1, 1 - options.delta / 2)) * stderr + unseen
    value = max(1, round(mean))
    low = min(value, max(1, math.ceil(mean * (1 - margin))))
    high = max(value, math.floor(mean * (1 + margin)))
    converged = high * (1 - options.epsilon) <= value <= low * (1 + options.epsilon)
    return _result(value, low, high, converged, stderr, options, control)


def _result(
    value: int, low: int, high: int, converged: bool, stderr: float, options: Options, control: Control
) -> Estimate:
    return Estimate(
        value=value,
        low=low,
        high=high,
        exact=high == 0,
        converged=converged,
        method="partition",
        bounds="empirical",
        epsilon=options.epsilon,
        delta=options.delta,
        stderr=stderr,
        seconds=control.elapsed,
    )
