"""Runs the stages in order, and remembers translations for as long as the catalog agrees with them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar, cast

from sqlglot import exp

from cqest.model.errors import QueryError, UnsupportedError
from cqest.model.query import Query
from cqest.runtime.recent import Recent
from cqest.sql import trees
from cqest.sql.binding.environment import Environment, Need
from cqest.sql.binding.queries import flatten_query
from cqest.sql.binding.unions import whole_query
from cqest.sql.catalog import Catalog, ColumnInfo, RememberingCatalog, Statement
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.lowering.query import as_written, lower
from cqest.sql.rules.inline_queries import with_types
from cqest.sql.rules.join_through_elements import join_through_elements
from cqest.sql.rules.stop_at_limit import stop_at_limit
from cqest.sql.rules.unwrap_aggregates import Counted, unwrap_aggregates
from cqest.sql.syntax.clauses import read_limit
from cqest.sql.syntax.volatility import refuse_volatile

Result = TypeVar("Result")

_LONGEST_REMEMBERED = 20_000

_translations: Recent[tuple[type, str, object], tuple[dict[Any, Any], Any]] = Recent()


def translate(text: str, catalog: Catalog, *, rows: bool) -> Query:
    """`text` must be one query that the engine binds. `rows` asks for what a sample needs besides a count."""
    return remembered(text, catalog, rows, lambda catalog: _translate(text, catalog, rows, ""))


def remembered(text: str, catalog: Catalog, kind: object, make: Callable[[Catalog], Result]) -> Result:
    """`make(catalog)`, or what it gave before for this text and `kind`, if the catalog answers as it did."""
    remembering, key = RememberingCatalog(catalog), (type(catalog), text, kind)
    known = _translations.get(key)
    if known is None or not remembering.confirms(known[0]):
        known = remembering.answers, make(cast(Catalog, remembering))
        if len(text) <= _LONGEST_REMEMBERED:
            _translations[key] = known
    return known[1]


def translate_whole(text: str, catalog: Catalog, reason: str, *, rows: bool) -> Query:
    """As `translate`, but the query is one atom, which the engine runs for this reason."""
    return _translate(text, cast(Catalog, RememberingCatalog(catalog)), rows, reason)


def read_statement(text: str, catalog: Catalog) -> Statement:
    """Refuses a query without a fixed answer. If it is `unread`, it cannot be flattened."""
    statement = catalog.read(text)
    if statement is None:
        raise QueryError("expected one read-only query")
    if refuse_volatile(statement, catalog):
        return statement._replace(unread="a macro or query() that may read a CTE")
    return statement


def _translate(text: str, catalog: Catalog, rows: bool, reason: str) -> Query:
    statement, context = read_statement(text, catalog), Context(catalog)
    unwrapped = unwrap_aggregates(statement, context)
    counted = unwrapped or Counted(statement.tree, _rows_in_words(statement))
    columns: tuple[ColumnInfo, ...] | None = ()
    if rows and not (columns := catalog.columns(catalog.write(counted.query) if unwrapped else text)):
        raise _cannot_list(counted)
    if not (reason := reason or statement.unread):
        try:
            return _flattened(counted, columns or (), Environment(context, statement, flatten_query))
        except Fallback as error:
            reason = error.reason
        except RecursionError:
            reason = "deeply nested syntax"
    try:
        block = whole_query(counted.query if unwrapped else catalog.embedded(text), reason, context)
        return lower([block], counted.words, columns or (), context)
    except Fallback:
        raise _cannot_list(counted) from None


def _flattened(counted: Counted, columns: tuple[ColumnInfo, ...], environment: Environment) -> Query:
    query, context = counted.query, environment.context
    if columns:
        blocks = [with_types(b, columns, context) for b in flatten_query(query, environment, Need.ROWS, None)]
        return lower([join_through_elements(b, context) for b in blocks], counted.words, columns, context)
    limit, offset = read_limit(query, context.catalog)
    unlimited = trees.changed(query, limit=None, offset=None)
    blocks = flatten_query(unlimited, environment, Need.COUNT, None)
    if limit is not None and not query.args.get("order"):
        stop_at_limit(blocks, limit + offset, context)
    blocks = [join_through_elements(block, context) for block in blocks]
    written = as_written(trees.changed(unlimited, order=None), context)
    return replace(lower(blocks, counted.words, (), context), limit=limit, offset=offset, written=written)


def _rows_in_words(statement: Statement) -> str:
    is_distinct = type(statement.tree) is exp.Select and statement.tree.args.get("distinct")
    return f"the {'distinct ' if is_distinct else ''}rows of the query"


def _cannot_list(counted: Counted) -> UnsupportedError:
    return UnsupportedError(f"the engine cannot list {counted.words}; write a query that returns them")
