"""The exact SQL that an expert would write, derived by eliminating one variable a stage.

A variable that is not an output goes first, with DISTINCT pushed down to its stage. What is left has no
duplicates, so the other variables go by pushing sums down. Equal stages are computed once.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import duckdb
from sqlglot import exp

from benchmarks.speed.joins import Join, NotPlain, aliases_in, qualified, read_join, text


@dataclass(frozen=True, eq=False)
class _Factor:
    """A stage, with columns c0, c1 ... for its variables and, if it is `weighted`, a count `w`."""

    name: str
    variables: tuple[int, ...]
    weighted: bool = False
    joined: bool = False


def staged_sql(conn: duckdb.DuckDBPyConnection, sql: str) -> str | None:
    """SQL for the count of `sql`, or None where staging would leave it as it is."""
    query = qualified(conn, sql)
    stages: dict[str, str] = {}
    try:
        if isinstance(query, exp.Union) and query.args.get("distinct") and not query.args.get("limit"):
            plans = [
                _Plan(conn, query, read_join(side, distinct=True), stages)
                for side in (query.left, query.right)
            ]
            last = f"SELECT count(*) FROM ({' UNION '.join(plan.rows() for plan in plans)})"
        else:
            plans = [_Plan(conn, query, read_join(query), stages)]
            last = plans[0].count()
    except NotPlain:
        return None
    if not any(plan.is_staged for plan in plans):
        return None
    definitions = [*map(text, query.ctes), *(f"{name} AS ({body})" for body, name in stages.items())]
    return "WITH " + ",\n".join(definitions) + f"\n{last}"


class _Plan:
    def __init__(
        self, conn: duckdb.DuckDBPyConnection, query: Any, join: Join, stages: dict[str, str]
    ) -> None:
        self._join = join
        self._stages = stages
        self._predicates = {p: {join.variable(c) for c in p.find_all(exp.Column)} for p in join.predicates}
        self._joins = 0
        self._deduplicates = False
        prefix = f"WITH {', '.join(map(text, query.ctes))} " if query.ctes else ""
        self._factors = [self._scan(conn, prefix, alias) for alias in join.tables]

    @property
    def is_staged(self) -> bool:
        return self._joins > 1 or self._deduplicates

    def rows(self) -> str:
        self._project()
        self._combine(self._factors, set(), summing=False)
        (factor,) = self._factors
        columns = (f"c{factor.variables.index(output)}" for output in self._join.outputs or ())
        return f"SELECT {', '.join(columns)} FROM {factor.name}"

    def count(self) -> str:
        if self._join.outputs is not None:
            self._project()
        self._eliminate(self._live(), summing=True)
        counts = (
            f"(SELECT coalesce(sum({'w' if f.weighted else 1}), 0) FROM {f.name})" for f in self._factors
        )
        return f"SELECT {' * '.join(counts)}"

    def _scan(self, conn: duckdb.DuckDBPyConnection, prefix: str, alias: str) -> _Factor:
        def bare(expression: Any) -> str:  # Without the alias, so that the scans of a self-join are equal.
            return text(
                expression.transform(lambda e: exp.column(e.this) if isinstance(e, exp.Column) else e)
            )

        conditions = [f"({bare(condition)})" for condition in self._join.filters[alias]]
        columns = []
        for variable, equal in enumerate(self._join.variables):
            if own := [bare(expression) for expression in equal if aliases_in(expression) == {alias}]:
                columns.append((own[0], variable))
                conditions += [f"{a} = {b}" for a, b in pairwise(own)]
        if not columns:
            raise NotPlain
        columns.sort()
        selected = ", ".join(f"{column} AS c{place}" for place, (column, _) in enumerate(columns))
        table = text(self._join.tables[alias].this)
        body = f"{selected} FROM {table} WHERE {' AND '.join(conditions) or 'true'}"
        variables = tuple(variable for _, variable in columns)

        # An expert knows which projections have duplicates, so finding that out is not timed.
        def holds(test: str) -> bool:
            return conn.sql(f"{prefix}SELECT {test} FROM (SELECT {body}) scanned").fetchall()[0][0]

        if self._join.outputs is None and holds("count(*) > 2 * approx_count_distinct(scanned)"):
            self._deduplicates = True
            return _Factor(f"(SELECT count(*)::HUGEINT AS w, {body} GROUP BY ALL)", variables, weighted=True)
        if self._join.outputs is not None and holds("count(*) > count(DISTINCT scanned)"):
            self._deduplicates = True
            return _Factor(f"(SELECT DISTINCT {body})", variables)
        return _Factor(f"(SELECT {body})", variables)

    def _live(self) -> set[int]:
        return {variable for factor in self._factors for variable in factor.variables}

    def _project(self) -> None:
        self._eliminate(self._live() - set(self._join.outputs or ()), summing=False)

    def _eliminate(self, doomed: set[int], *, summing: bool) -> None:
        def cost(variable: int) -> tuple[int, bool, bool, int]:
            # Few columns first. Then close a cycle from its other side. Then extend one intermediate
            # result, rather than join two of them.
            inputs = self._inputs(variable)
            left = {v for factor in inputs for v in factor.variables} - {variable}
            closes = any(f.joined and set(f.variables) == left for f in self._factors)
            joined = sum(factor.joined for factor in inputs)
            return len(left), not closes, joined > 1, -joined

        while remaining := sorted(doomed & self._live()):
            self._combine(self._inputs(min(remaining, key=cost)), doomed, summing=summing)

    def _inputs(self, variable: int) -> list[_Factor]:
        tested = {variable}.union(*(read for read in self._predicates.values() if variable in read))
        inputs = [factor for factor in self._factors if variable in factor.variables]
        missing = tested.difference(*(factor.variables for factor in inputs))
        inputs += [factor for factor in self._factors if missing & set(factor.variables)]
        bag = {v for factor in inputs for v in factor.variables}
        # A table that adds no column can only shrink the stage.
        checks = (f for f in self._factors if len(inputs) > 1 and not f.joined and bag >= set(f.variables))
        return list(dict.fromkeys([*inputs, *checks]))

    def _combine(self, inputs: list[_Factor], doomed: set[int], *, summing: bool) -> None:
        """Replace `inputs` by their join, less the doomed variables that nothing else needs."""
        inputs = sorted(inputs, key=lambda factor: min(factor.variables, default=0))
        places: dict[int, list[str]] = {}
        for number, factor in enumerate(inputs):
            for place, variable in enumerate(factor.variables):
                places.setdefault(variable, []).append(f"t{number}.c{place}")
        conditions = [f"{a} = {b}" for columns in places.values() for a, b in pairwise(columns)]

        def rename(node: Any) -> Any:
            return (
                exp.to_column(places[self._join.variable(node)][0]) if isinstance(node, exp.Column) else node
            )

        for predicate in [p for p, read in self._predicates.items() if read <= places.keys()]:
            conditions.append(f"({text(predicate.transform(rename))})")
            del self._predicates[predicate]

        others = [factor for factor in self._factors if factor not in inputs]
        needed = set().union(*(factor.variables for factor in others), *self._predicates.values())
        kept = tuple(variable for variable in places if variable not in doomed or variable in needed)
        columns = [f"{places[variable][0]} AS c{place}" for place, variable in enumerate(kept)]
        weights = [f"t{number}.w" for number, factor in enumerate(inputs) if factor.weighted]
        if summing:
            columns.append(f"sum({' * '.join(weights)}) AS w" if weights else "count(*)::HUGEINT AS w")
        sources = ", ".join(f"{factor.name} t{number}" for number, factor in enumerate(inputs))
        body = f"{', '.join(columns) or 'true'} FROM {sources} WHERE {' AND '.join(conditions) or 'true'}"
        distinct = "DISTINCT " if not summing and len(kept) < len(places) else ""
        stage = f"SELECT {distinct}{body}{' GROUP BY ALL' if summing else ''}"
        name = self._stages.setdefault(stage, f"stage{len(self._stages)}")
        # Summing one table before a join is a stage too, unlike counting the last result.
        self._joins += len(inputs) > 1 or (summing and bool(others))
        self._factors = [*others, _Factor(name, kept, summing, joined=len(inputs) > 1 or inputs[0].joined)]
