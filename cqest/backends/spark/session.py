"""A `cqest.backends.session.Session` on Spark. It has no snapshot: each statement reads the tables anew."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from sqlglot import exp

from cqest.backends import direct_count
from cqest.backends.coding import Loaded
from cqest.backends.spark import dialect
from cqest.backends.spark.catalog import SparkCatalog
from cqest.backends.spark.client import MEMORY, client_of
from cqest.backends.spark.hints import SparkHints
from cqest.backends.spark.in_engine import SparkEngine
from cqest.backends.spark.loading import SparkLoader
from cqest.backends.spark.validation import validate
from cqest.model.hints import Hints
from cqest.model.query import FIELD, Atom, Query
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.catalog import Catalog
from cqest.sql.top_level_join import translate_joins
from cqest.sql.translation import translate, translate_whole

_LARGEST_CAP = 10**8
"""A LIMIT sends its rows to one task, so a larger one would cost more than it guards against."""

_LOST_IN_ARROW = {
    dialect.COLLATED: "collated text",
    dialect.Kind.USERDEFINED: "a value of an unfamiliar type",
}
"""These do not come back from the driver as they were, if Arrow can carry them at all."""


class Session:
    engine_name = "Spark"
    has_snapshot = False
    in_users_transaction = False

    def __init__(self, spark: Any, control: Control) -> None:
        self.control, self.client = control, client_of(spark, control)
        control.memory, control.ledger.setting = self.client.size_setting(MEMORY), MEMORY
        self._partitions = frozenset[str]()

    def translate(self, sql: object, params: object, *, rows: bool) -> Query:
        query = self._translated(sql, params, partial(translate, rows=rows))
        for kind, what in _LOST_IN_ARROW.items():
            if _computes_on(kind, query):
                return self.translate_whole(sql, params, f"an output computed from {what}", rows=rows)
        return query

    def translate_whole(self, sql: object, params: object, reason: str, *, rows: bool) -> Query:
        return self._translated(sql, params, partial(translate_whole, reason=reason, rows=rows))

    def translate_joins(self, sql: object, params: object) -> Query:
        return self._translated(sql, params, translate_joins)

    def hints(self, query: Query) -> Hints:
        return SparkHints(self.client, query, self._partitions)

    def indexed(self, query: Query) -> None:
        return None

    def is_direct(self, query: Query) -> bool:
        return all(branch.is_one_atom for branch in query.branches)

    def count_directly(self, query: Query) -> int:
        return direct_count.count_directly(_without_large_caps(query), self.client.rows, self.control)

    def load(self, query: Query, *, ranked: bool = True, late: bool = False) -> Loaded:
        return SparkLoader(self.client.spark, _without_large_caps(query), self.control, ranked=ranked).load()

    def engine(self, query: Query) -> SparkEngine:
        return SparkEngine(self.client, query)

    def _translated(self, sql: object, params: object, translate: Callable[[str, Catalog], Query]) -> Query:
        query = translate(*self.validated(sql, params))
        return replace(query, parameters=self.client.parameters)

    def validated(
        self, sql: object, params: object, catalog: type[SparkCatalog] = SparkCatalog
    ) -> tuple[str, Catalog]:
        if isinstance(sql, exp.Expr):
            sql = dialect.printed(sql)
        elif not isinstance(sql, str):
            raise TypeError(
                f"with Spark, sql must be a string or a sqlglot tree, not {type(sql).__name__}; "
                "name a DataFrame with createTempView"
            )
        validated = validate(self.client, sql, params)
        self._partitions = validated.partitions
        return validated.text, catalog(self.client, validated)


def _computes_on(kind: exp.DType, query: Query) -> bool:
    for branch in query.branches:
        kinds = [trees.kinds_in(field.type) for field in branch.fields]
        fields = {trees.column(FIELD.format(i)) for i, own in enumerate(kinds) if kind in own}
        computed = (output for output in map(trees.unbracketed, branch.outputs) if output not in fields)
        if fields and any(not fields.isdisjoint(trees.nodes(output)) for output in computed):
            return True
    return False


def _without_large_caps(query: Query) -> Query:
    def freed(atom: Atom) -> Atom:
        if atom.cap is None or atom.cap <= _LARGEST_CAP:
            return atom
        source = trees.changed(atom.source, this=trees.changed(atom.source.this, limit=None))
        return replace(atom, source=source, cap=None)

    return replace(
        query, branches=tuple(replace(b, atoms=tuple(map(freed, b.atoms))) for b in query.branches)
    )
