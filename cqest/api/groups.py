"""Computes a query's groups in the kernels: for its aggregates, or to count or sample its rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace as changed
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from sqlglot import exp

from cqest.api.sessions import aggregator_of
from cqest.backends.coding import Loaded
from cqest.backends.session import Session
from cqest.counting import race
from cqest.encoding.columns import take
from cqest.execution.aggregates.arguments import Arguments
from cqest.execution.aggregates.cells import Cells
from cqest.model.aggregation import Aggregation, Groups
from cqest.model.errors import WrongGuess
from cqest.model.estimate import Estimate
from cqest.model.options import Options
from cqest.planning.routes import Route, routes
from cqest.runtime.control import OutOfTime
from cqest.sql import trees
from cqest.sql.aggregates import statements


class EngineIsQuicker(WrongGuess):
    """The whole join looks many-to-one. It should have no more rows than `cap`."""

    def __init__(self, cap: int) -> None:
        super().__init__("a join in which rows seem to have few partners")
        self.cap = cap


class Computed(NamedTuple):
    """If any cell is estimated, `table` has the outputs' low ends after their values, and then the high."""

    table: pa.Table
    groups: Groups


def kernel_routes(session: Session, aggregation: Aggregation, *, trusting: bool = True) -> Iterator[Route]:
    """The query's routes. If `trusting`, one that leaves nothing to the kernels raises `EngineIsQuicker`."""
    query = aggregation.query
    memory, in_transaction = session.control.memory, session.in_users_transaction
    for route in routes(
        query, session.hints(query), method="auto", memory=memory, in_transaction=in_transaction
    ):
        if not all(branch.is_one_atom for branch in route.query.branches):
            yield route
        elif trusting:
            raise EngineIsQuicker(sum(branch.atoms[0].cap or 0 for branch in route.query.branches))


class Grouping:
    """Reads the data. `WrongGuess` says why the engine should run the query instead."""

    def __init__(
        self, session: Session, aggregation: Aggregation, options: Options, *, trusting: bool = True
    ):
        self._session, self._aggregation, self._options = session, aggregation, options
        control = session.control
        control.report("reading the tables")
        self._loaded = loaded = self._load(trusting)
        self._account = control.hold(loaded.nbytes, "the data of the tables")
        arguments = Arguments(lambda column: (loaded.reported or {})[column].numbers, aggregation.scales)
        self._cells = Cells(aggregation, loaded.coded, arguments, options, control)

    def compute(self) -> Computed:
        self._cells.compute()
        groups = self._cells.groups()
        while self._aggregation.selects and groups.estimated:
            if not groups.converged:
                groups = changed(groups, complete=False)
                break
            try:
                if not len(places := self._undecided(groups)):
                    break
                self._cells.settle(places)
            except OutOfTime as error:
                reason = f"some groups may or may not belong to the result: {error}"
                groups = changed(groups, complete=False, converged=False, stopped=reason)
                break
            groups = self._cells.groups()
        return Computed(self._finished(self._aggregation, groups), groups)

    def count(self) -> Estimate:
        table, groups = self.compute()
        if not groups.complete:
            raise OutOfTime(groups.stopped or "the count of a group did not converge")
        found = race.exact_estimate(table.num_rows, "exact", self._options, self._session.control)
        is_certain = not (groups.estimated and self._aggregation.selects)
        return found if is_certain else changed(found, exact=False, method="walk", stderr=None)

    def sample(self, n: int, replace: bool) -> pa.Table:
        """Where no group depends on the others, only those that are drawn are computed."""
        aggregation, finish = self._aggregation, self._aggregation.finish
        has_window = any(
            type(node) is exp.Window for output in finish.outputs for node in trees.nodes(output)
        )
        if finish.having or finish.limit is not None or finish.offset or has_window or not aggregation.keys:
            table, rng = self.compute().table, np.random.default_rng(self._options.seed)
            size = n if replace and table.num_rows else min(n, table.num_rows)
            self._session.control.reserve(size * (8 + table.nbytes / max(1, table.num_rows)), "the sample")
            rows = rng.choice(table.num_rows, size, replace) if size else np.empty(0, np.int64)
        else:
            rows = self._cells.sample(n, replace=replace)
            table = self._finished(
                changed(aggregation, finish=changed(finish, order=())), self._cells.groups()
            )
        return pa.table([take(column, rows) for column in table.columns], schema=table.schema)

    def _load(self, trusting: bool) -> Loaded:
        for route in kernel_routes(self._session, self._aggregation, trusting=trusting):
            with suppress(WrongGuess):
                return self._session.load(route.query)
        raise EngineIsQuicker(0)

    def _undecided(self, groups: Groups) -> np.ndarray:
        """Groups whose figures are certain are placed once the others are."""
        statement = partial(statements.undecided, self._aggregation.finish, estimated=groups.estimated)
        places = (
            aggregator_of(self._session)
            .over_groups(self._aggregation, self._loaded, groups, statement)
            .column(0)
            .to_numpy()
        )
        figures = [groups.figures[cell] for cell in groups.estimated]
        return places[np.any([own.is_open[places] for own in figures], axis=0)]

    def _finished(self, aggregation: Aggregation, groups: Groups) -> pa.Table:
        control = self._session.control
        statement = partial(statements.finished, aggregation.finish, estimated=groups.estimated)
        if not groups.converged:  # Time is up, and what has been found is still to be returned.
            control.timeout = control.timeout and control.elapsed + control.timeout
        return aggregator_of(self._session).over_groups(aggregation, self._loaded, groups, statement)
