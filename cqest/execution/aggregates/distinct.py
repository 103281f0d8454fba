"""Each group's number of distinct values, by a search that the least ranks cut short."""

from __future__ import annotations

import numpy as np

from cqest.arrays.types import Offsets
from cqest.counting.least_ranks import counts_between, ranks_needed
from cqest.execution.aggregates.feed import Feed
from cqest.execution.aggregates.figures import Aim, Found
from cqest.execution.aggregates.grouped import Grouped
from cqest.model.aggregation import Figures
from cqest.relations.reach import Path, Reach
from cqest.relations.tree import KeyCodes

_SHARE_OF_DELTA = 0.8
"""The beta law is exact, and the groups share their ranks, so at δ itself half the runs would miss more."""

_FEW = 100
"""With no more groups or values than this, an exact search is as quick as any."""


def told_apart_by(feed: Feed) -> list[list[int]] | None:
    """For each branch, the variables of one atom that tell a group's answers apart, if there are such."""
    branches = feed.query.branches
    if len({branch.group for branch in branches}) > 1 or any(a.counted for b in branches for a in b.atoms):
        return None
    heads = list(zip(*(branch.head for branch in branches), strict=True))
    keys = list(zip(*(branch.reported[: feed.keys] for branch in branches), strict=True))
    rest = [variables for variables in dict.fromkeys(heads) if variables not in keys]
    found = list(map(list, zip(*rest, strict=True)))
    is_together = len(found) == 1 and any(set(found[0]) <= set(atom.variables) for atom in branches[0].atoms)
    return found if len(rest) == 1 or is_together else None


def count_distinct(
    feed: Feed, grouped: Grouped, failing: Grouped | None, aim: Aim, rng: np.random.Generator
) -> Found:
    """`grouped` is over the feed's `covers`. The counts of `failing` are taken off."""
    less = np.zeros(grouped.groups.count, np.int64)
    if failing:
        less[grouped.groups.find(failing.groups.batch)] = failing.counts
    found = _counts(_reach(feed, grouped), less, aim, rng)
    kept = found.value > 0
    return Found(grouped.groups.where(kept), Figures._make(a if a is None else a[kept] for a in found))


def _reach(feed: Feed, grouped: Grouped) -> Reach:
    variables = dict(zip((b.reported for b in feed.query.branches), told_apart_by(feed) or (), strict=True))
    paths, values = [], 1
    for at, (join, own) in enumerate(grouped.sums):
        node, table = own.home(variables[join.reported])
        coded = KeyCodes(next(t for t in join.tables if t.scope == table.scope), variables[join.reported])
        paths.append(Path(own.nodes, node, coded.encode(table.batch), grouped.places(at)))
        values = coded.size
    return Reach(paths, values, grouped.groups.count, feed.control)


def _counts(reach: Reach, less: Offsets, aim: Aim, rng: np.random.Generator) -> Figures:
    """An exact search from about k groups or values costs no more than the least ranks may."""
    groups, most, null = len(less), len(reach.values), np.zeros(len(less), bool)
    delta = _SHARE_OF_DELTA * aim.of_each(groups)
    k = ranks_needed(aim.epsilon, delta) if aim.epsilon and min(groups, most) > _FEW else most + 1
    if groups <= min(2 * k, most):
        return Figures(reach.from_groups(np.arange(groups)) - less, null)
    k = k if most > 2 * k else most + 1
    _, counts, lasts = reach.from_values(rng.permutation(reach.values), k)
    counts, full = counts.astype(np.int64), np.flatnonzero(counts == k)
    if len(full) <= k:
        counts[full] = reach.from_groups(full) if len(full) else 0
        return Figures(counts - less, null)
    ranks = np.sort(rng.random(most))[lasts[full]]
    least, greatest = (end - less[full] for end in counts_between(ranks, k, most, aim.epsilon, delta))
    floor = np.maximum(least, greatest * (1 - aim.epsilon))
    ceiling = np.minimum(greatest, least * (1 + aim.epsilon))
    value, low, high = np.tile((counts - less).astype(float), (3, 1))
    value[full], low[full], high[full] = (
        np.clip((k - 1) / ranks - less[full], floor, ceiling),
        least,
        greatest,
    )
    if len(wide := full[(floor > ceiling) | (least <= 0)]):
        value[wide] = low[wide] = high[wide] = reach.from_groups(wide) - less[wide]
    return Figures(value, null, low, high)
