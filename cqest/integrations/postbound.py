"""cqest as a cardinality estimator of PostBOUND, which must be installed apart."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import postbound as pb

import cqest
from cqest.model.options import Options

if TYPE_CHECKING:
    import duckdb

__all__ = ["CqestEstimator"]


class CqestEstimator(pb.CardinalityEstimator):
    """A PostBOUND `CardinalityEstimator`. It runs `estimate_subplans` once for each query.

    Args:
        conn: A DuckDB connection or an `Index`, with the same data as the database being optimized.
        allow_cross_products: Count those too. What is not counted is `Cardinality.unknown()`.
        **options: Those of `estimate_subplans`.

    Raises:
        ValueError: An option is out of range.

    Examples:
        >>> import duckdb, postbound
        >>> from cqest.integrations.postbound import CqestEstimator
        >>> conn = duckdb.connect()
        >>> _ = conn.execute("CREATE TABLE t AS SELECT range % 2 AS k FROM range(10)")
        >>> query = postbound.parse_query("SELECT * FROM t a, t b WHERE a.k = b.k")
        >>> int(CqestEstimator(conn).calculate_estimate(query, query.tables()))
        50
    """

    def __init__(
        self,
        conn: duckdb.DuckDBPyConnection | cqest.Index,
        *,
        allow_cross_products: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(allow_cross_products=allow_cross_products)
        Options(**{name: value for name, value in options.items() if name != "max_size"})
        self._conn = conn
        self._options = options
        self._sql: str | None = None
        self._counts: dict[frozenset[str], int] = {}

    def calculate_estimate(
        self, query: pb.SqlQuery, intermediate: pb.TableReference | Iterable[pb.TableReference]
    ) -> pb.Cardinality:
        """Unknown for a join past `max_size`, and for a cross product unless those are allowed."""
        tables = [intermediate] if isinstance(intermediate, pb.TableReference) else intermediate
        aliases = frozenset(table.identifier().lower() for table in tables)
        counts = self._subplans(query)
        count = counts.get(aliases)
        if count is None and self.allow_cross_products:
            count = self._cross_product(aliases)
        if count is None:
            return pb.Cardinality.unknown()
        return pb.Cardinality(count) if count <= sys.float_info.max else pb.Cardinality.infinite()

    def generate_intermediates(self, query: pb.SqlQuery) -> Iterator[frozenset[pb.TableReference]]:
        """The connected sub-joins, with those that only an implied equality connects."""
        if self.allow_cross_products:
            yield from super().generate_intermediates(query)
            return
        tables = {table.identifier().lower(): table for table in query.tables()}
        for aliases in self._subplans(query):
            yield frozenset(tables[alias] for alias in aliases)

    def describe(self) -> dict[str, Any]:
        return {"name": "cqest", "version": cqest.__version__, **self._options}

    def cleanup(self) -> None:
        super().cleanup()
        self._sql, self._counts = None, {}

    def _subplans(self, query: pb.SqlQuery) -> dict[frozenset[str], int]:
        sql = str(pb.transform.drop_clause(query, [pb.qal.Hint, pb.qal.Explain]))
        if sql != self._sql:
            found = cqest.estimate_subplans(sql, self._conn, **self._options)
            self._sql, self._counts = sql, {aliases: estimate.value for aliases, estimate in found.items()}
        return self._counts

    def _cross_product(self, aliases: frozenset[str]) -> int | None:
        """The product over the connected parts, each of which is the largest sub-plan that is left."""
        product = 1
        while aliases:
            part = max((key for key in self._counts if key <= aliases), key=len, default=None)
            if part is None or (part != aliases and len(part) == self._options.get("max_size")):
                return None
            product *= self._counts[part]
            aliases -= part
        return product
