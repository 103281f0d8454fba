"""Each group's number of distinct values, by a search that the least ranks cut short."""

from __future__ import annotations

import numpy as np

from cqest.counting.least_ranks import counts_between, ranks_needed
from cqest.execution.aggregates.feed import Feed
from cqest.execution.aggregates.figures import Aim, Found
from cqest.execution.aggregates.grouped import Grouped
from cqest.model.aggregation import Figures
from cqest.relations.reach import Path, Reach
from cqest.relations.tree import KeyCodes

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


def count_distinct(feed: Feed, grouped: Grouped, aim: Aim, rng: np.random.Generator) -> Found:
    """`grouped` is over the feed's `covers`. Searches from a few groups or values are exact."""
    variables = dict(zip((b.reported for b in feed.query.branches), told_apart_by(feed) or (), strict=True))
    paths, values, groups = [], 1, grouped.groups.count
    for at, (join, own) in enumerate(grouped.sums):
        node, table = own.home(variables[join.reported])
        coded = KeyCodes(next(t for t in join.tables if t.scope == table.scope), variables[join.reported])
        paths.append(Path(own.nodes, node, coded.encode(table.batch), grouped.places(at)))
        values = coded.size
    reach, null = Reach(paths, values, groups, feed.control), np.zeros(groups, bool)
    delta, most = aim.of_each(groups), len(reach.values)
    k = ranks_needed(aim.epsilon, delta) if aim.epsilon and min(groups, most) > _FEW else most + 1
    if groups <= min(2 * k, most):
        return Found(grouped.groups, Figures(reach.from_groups(np.arange(groups)), null))
    k = k if most > 2 * k else most + 1
    _, counts, lasts = reach.from_values(rng.permutation(reach.values), k)
    counts, full = counts.astype(np.int64), np.flatnonzero(counts == k)
    if len(full) <= k:
        counts[full] = reach.from_groups(full) if len(full) else 0
        return Found(grouped.groups, Figures(counts, null))
    ranks = np.sort(rng.random(most))[lasts[full]]
    least, greatest = counts_between(ranks, k, most, aim.epsilon, delta)
    floor, ceiling = (
        np.maximum(least, greatest * (1 - aim.epsilon)),
        np.minimum(greatest, least * (1 + aim.epsilon)),
    )
    value, low, high = np.tile(counts.astype(float), (3, 1))
    value[full], low[full], high[full] = np.clip((k - 1) / ranks, floor, ceiling), least, greatest
    if len(wide := full[floor > ceiling]):
        value[wide] = low[wide] = high[wide] = reach.from_groups(wide)
    return Found(grouped.groups, Figures(value, null, low, high))
