"""What is known of some cells in some groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from cqest.model.aggregation import Cell, Figures
from cqest.relations.groups import numbered
from cqest.relations.table import Batch, Table


@dataclass(frozen=True)
class Aim:
    """If `together`, the intervals of all a cell's groups share `delta`."""

    epsilon: float
    delta: float
    together: bool

    def of_each(self, groups: int) -> float:
        return self.delta / max(1, groups) if self.together else self.delta


@dataclass(frozen=True, eq=False)
class Found:
    """One cell, in groups that have answers. Those are ordered rows, with each key's place as its variable.

    Unless it is `complete`, more groups may have answers. `stopped` says why it has not `converged`.
    """

    groups: Table
    figures: Figures
    complete: bool = True
    converged: bool = True
    stopped: str = ""


def united(parts: Sequence[Batch], sizes: Sequence[int]) -> tuple[Table, list[NDArray]]:
    """All the groups of the parts, and each part's places among them."""
    keys, ends = range(len(sizes)), np.cumsum([part.count for part in parts])
    columns = {key: np.concatenate([part.columns[key] for part in parts]) for key in keys}
    groups, places = numbered(Batch(columns, int(ends[-1])), keys, sizes)
    return groups, np.split(places, ends[:-1])


def joined(cell: Cell, parts: Sequence[Found]) -> Found:
    """In all the parts' groups. It is as complete, and as converged, as the last."""
    groups = united([part.groups.batch for part in parts], parts[0].groups.rows.sizes)[0]
    return replace(parts[-1], groups=groups, figures=laid_over(cell, parts, groups))


def laid_over(cell: Cell, parts: Sequence[Found], groups: Table) -> Figures:
    """The figures in `groups`, which has all the parts' groups. Later parts replace earlier ones."""
    if len(parts) == 1 and parts[0].groups.count == groups.count:
        return parts[0].figures
    is_count, complete = cell.kind in ("count", "distinct"), parts[-1].complete
    null = np.full(groups.count, complete and not is_count)
    if complete and all(part.figures.low is None for part in parts):
        found = Figures(np.zeros(groups.count, np.result_type(*(p.figures.value for p in parts))), null)
    else:
        ends = (0.0, 0.0) if complete else (0.0 if is_count else -np.inf, np.inf)
        found = Figures(np.zeros(groups.count), null, *(np.full(groups.count, end) for end in ends))
    for part in parts:
        places = groups.find(part.groups.batch)
        for array, own in zip(
            found, part.figures if found.low is None else as_intervals(cell, part.figures), strict=True
        ):
            if array is not None:
                array[places] = own
    return found


def as_intervals(cell: Cell, figures: Figures) -> Figures:
    if figures.low is not None:
        return figures
    value = as_reals(figures.value, cell.result_scale)
    return Figures(value, figures.null, value, value)


def as_reals(numbers: NDArray, scale: int | None) -> NDArray[np.float64]:
    return numbers.astype(np.float64, copy=False) / 10.0 ** (scale or 0)
