"""Computes a query's cells one by one, and puts their groups together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from cqest.counting import race
from cqest.counting.race.schedule import Streams
from cqest.execution.aggregates.arguments import Arguments
from cqest.execution.aggregates.feed import Feed
from cqest.execution.aggregates.figures import Aim, Found, laid_over, united
from cqest.execution.aggregates.solver import Solver
from cqest.model.aggregation import Aggregation, Cell, Groups
from cqest.model.coded import CodedQuery
from cqest.model.options import Options
from cqest.relations.table import Batch
from cqest.runtime.control import Control

_LATER_CELLS_SHARE = 0.1
"""Of the timeout, for each cell that has no interval yet."""

_COSTLIEST_FIRST = ("min", "max", "avg", "sum", "quantile", "distinct", "count")
"""Bags that one cell has paid for make the later ones exact."""


class Cells:
    """The cells of one query on its data. `WrongGuess` says why the engine should run it instead."""

    def __init__(
        self,
        aggregation: Aggregation,
        coded: CodedQuery,
        arguments: Arguments,
        options: Options,
        control: Control,
    ) -> None:
        self._aggregation, self._arguments = aggregation, arguments
        self._options, self._control = options, control
        self._whole, self._streams = Feed(coded, aggregation.keys, control), Streams(options.seed)
        self._found: dict[Cell, list[Found]] = {}

    def compute(self) -> None:
        aggregation, options = self._aggregation, self._options
        shares = len(aggregation.estimable) if aggregation.selects else aggregation.most_read
        self._compute(self._whole, Aim(options.epsilon, options.delta / max(1, shares), aggregation.selects))

    def settle(self, places: np.ndarray) -> None:
        """Compute these of the `groups` exactly."""
        chosen = np.zeros(self._groups.count, bool)
        chosen[places] = True
        self._compute(self._whole.among(self._groups.where(chosen)), Aim(0, 1, False))

    def sample(self, n: int, *, replace: bool) -> np.ndarray:
        """Compute only n uniform groups, exactly. Returns their places among the `groups`."""
        feed, keys = self._whole.distinct(()), range(self._whole.keys)
        answers = race.sample(feed.problem, n, self._options, self._control, replace=replace)
        drawn = feed.columns(answers if len(answers) else np.empty((0, 1), np.int64), keys)
        groups, (places,) = united([drawn], self._whole.sizes[: len(keys)])
        self._compute(self._whole.among(groups), Aim(0, 1, False))
        return places

    def groups(self) -> Groups:
        figures = {cell: laid_over(cell, parts, self._groups) for cell, parts in self._found.items()}
        firsts = [parts[0] for parts in self._found.values()]
        return Groups(
            self._groups.rows.columns,
            self._groups.count,
            tuple(figures[cell] for cell in self._aggregation.cells),
            complete=not self._whole.keys
            or any(self._found[cell][0].complete for cell in self._over_all_rows),
            converged=all(first.converged for first in firsts),
            stopped=next((first.stopped for first in firsts if first.stopped), ""),
        )

    @cached_property
    def _over_all_rows(self) -> list[Cell]:
        """The cells that find every group."""
        rows = self._aggregation.rows
        return [c for c in self._aggregation.cells if self._nullable(c) == self._nullable(rows)] or [rows]

    def _compute(self, whole: Feed, aim: Aim) -> None:
        aggregation = self._aggregation
        solver = Solver(self._arguments, self._options, self._streams, self._whole)
        if self._found:
            wanted = [cell for cell in aggregation.cells if self._found[cell][0].figures.low is not None]
        else:
            wanted = [*aggregation.cells, *(self._over_all_rows if whole.keys else ())]
        required = {cell for at, cell in enumerate(aggregation.cells) if at not in aggregation.estimable}
        cells = sorted(
            dict.fromkeys(wanted), key=lambda c: (c not in required, _COSTLIEST_FIRST.index(c.kind))
        )
        feeds, found = dict[tuple[int, ...], Feed](), {}
        for done, cell in enumerate(cells, 1):
            self._control.report(f"aggregate {done} of {len(cells)}")
            nulls = self._nullable(cell)
            if tuple(nulls) not in feeds:
                feeds[*nulls,] = whole.where(
                    {c: np.arange(whole.sizes[c]) != code for c, code in nulls.items()}
                )
            own = replace(aim, epsilon=0) if cell in required else aim
            with _leaving(self._control, min(0.5, _LATER_CELLS_SHARE * (len(cells) - done))) as hurry:
                found[cell] = solver.solve(feeds[*nulls,], cell, own, hurry)
        for cell, part in found.items():
            earlier = self._found.setdefault(cell, [])
            earlier.append(replace(part, complete=earlier[0].complete) if earlier else part)
        tables = list(dict.fromkeys(part.groups for parts in self._found.values() for part in parts))
        batches = [table.batch for table in tables] if whole.keys else [Batch({}, 1)]
        is_one = whole.keys and len(tables) == 1
        self._groups = tables[0] if is_one else united(batches, whole.sizes[: whole.keys])[0]

    def _nullable(self, cell: Cell) -> dict[int, int]:
        """NULL's code in each of the columns that must be present, if it occurs."""
        query = self._whole.query
        variables = ((c, branch.reported[c]) for c in sorted(cell.present) for branch in query.branches)
        return {column: query.null_codes[v] for column, v in variables if v in query.null_codes}


@contextmanager
def _leaving(control: Control, share: float) -> Iterator[Callable[[], None]]:
    """Gives a function that brings the timeout forward by this share, until the block ends."""
    timeout = control.timeout

    def hurry() -> None:
        control.timeout = timeout and timeout * (1 - share)

    try:
        yield hurry
    finally:
        control.timeout = timeout
