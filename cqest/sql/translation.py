"""Runs the passes in order, and remembers translations for as long as the catalog agrees with them."""

from __future__ import annotations

import threading
from collections import OrderedDict
from dataclasses import replace
from typing import Any

from cqest.model.errors import UnsupportedError
from cqest.model.query import Atom, Query, Variable
from cqest.sql.blocks import Block, Unflattenable
from cqest.sql.build_conjunction import build_conjunction
from cqest.sql.catalog import Catalog, ColumnInfo, Lookups, Question
from cqest.sql.clauses import SET_OPERATORS, split_modifiers
from cqest.sql.context import Context, Environment, Need
from cqest.sql.flatten_query import flatten_query
from cqest.sql.flatten_select import check_per_row
from cqest.sql.flatten_unions import whole_query
from cqest.sql.functions import Functions
from cqest.sql.inline_queries import with_types
from cqest.sql.limits import check_limits
from cqest.sql.name_parameters import Params, name_parameters, original_name, parameter_values
from cqest.sql.prepare_blocks import prepare_block
from cqest.sql.read_limit import read_limit
from cqest.sql.refuse_volatile import refuse_volatile
from cqest.sql.text import Span
from cqest.sql.unwrap_aggregates import Counted, unwrap_aggregates

_REMEMBERED = 512
_LONGEST_REMEMBERED = 20_000

_translations: OrderedDict[tuple[str, bool], tuple[dict[Question, Any], Query]] = OrderedDict()
_lock = threading.Lock()


def translate(text: str, catalog: Catalog, params: Params, *, rows: bool, whole_because: str = "") -> Query:
    """`text` must be one query that DuckDB binds. `rows` asks for what a sample needs besides a count.

    Given a reason `whole_because`, the whole query becomes one atom.
    """
    parameters = parameter_values(params)
    lookups = Lookups(catalog, parameters)
    if whole_because:
        query = _translate(name_parameters(check_limits(text)).span, lookups, rows, whole_because)
        return replace(query, parameters=parameters)
    with _lock:
        known = _translations.get((text, rows))
    if known is None or not lookups.confirm(known[0]):
        query = _translate(name_parameters(check_limits(text)).span, lookups, rows)
        known = lookups.answers, query
    if len(text) <= _LONGEST_REMEMBERED:
        with _lock:
            _translations[text, rows] = known
            _translations.move_to_end((text, rows))
            if len(_translations) > _REMEMBERED:
                _translations.popitem(last=False)
    return replace(known[1], parameters=parameters) if parameters else known[1]


def _translate(written: Span, lookups: Lookups, rows: bool, reason: str = "") -> Query:
    context = Context(lookups, Functions(lookups), flatten_query)
    counted = unwrap_aggregates(written, context) or Counted(written, _rows_in_words(written))
    query = None
    try:
        query = None if reason else _flattened(counted, context, rows)
    except Unflattenable as error:
        reason = error.reason
    except RecursionError:
        reason = "deeply nested syntax"
    hidden_names = refuse_volatile(written, context)
    if not hidden_names.isdisjoint(context.cte_names):
        query, reason = None, "a macro or query() that may read a CTE"
    if query is None:
        columns = _columns(counted, context)
        block = whole_query(counted.query, Environment(context), reason)
        query = assemble(
            [block if rows else replace(block, outputs=())], counted.words, columns if rows else (), context
        )
    return query


def _rows_in_words(query: Span) -> str:
    is_distinct = any(query[position - 1].key == "select" for position in query.find(("distinct",)))
    return f"the {'distinct ' * (is_distinct and not query.find(SET_OPERATORS))}rows of the query"


def _flattened(counted: Counted, context: Context, rows: bool) -> Query:
    environment = Environment(context)
    if rows:
        columns = _columns(counted, context)
        blocks = flatten_query(counted.query, environment, Need.ROWS, None)
        return assemble(
            [with_types(block, columns, context) for block in blocks], counted.words, columns, context
        )
    body, modifiers = split_modifiers(counted.query)
    if "order" in modifiers:
        check_per_row(modifiers["order"], environment, grouped=bool(body.find(("group",))))
    limit, offset = read_limit(modifiers, context.lookups)
    blocks = [replace(block, outputs=()) for block in flatten_query(body, environment, Need.COUNT, None)]
    return replace(assemble(blocks, counted.words, (), context), limit=limit, offset=offset)


def _columns(counted: Counted, context: Context) -> tuple[ColumnInfo, ...]:
    columns = context.lookups.columns(counted.query.sql)
    if columns is None:
        raise UnsupportedError(f"DuckDB cannot list {counted.words}; write a query that returns them")
    return columns


def assemble(blocks: list[Block], counted: str, columns: tuple[ColumnInfo, ...], context: Context) -> Query:
    variables: list[Variable] = []
    groups: dict[object, int] = {}
    branches = []
    for block in blocks:
        group = groups.setdefault(block.group or object(), len(groups))
        branches.append(build_conjunction(prepare_block(block, context), group, variables, context))
    for atom in {atom for branch in branches for atom in (*branch.atoms, *branch.absent)}:
        _check_binds(atom, context)
    names = tuple((original_name(column.name), column.type) for column in columns)
    return Query(tuple(variables), tuple(branches), counted, names)


def _check_binds(atom: Atom, context: Context) -> None:
    """Text that was put together around subqueries may be a form that DuckDB does not take."""
    if atom.source.startswith("(") or "select" in (atom.filter or "").lower():
        where = f" WHERE {atom.filter}" if atom.filter else ""
        context.bind(
            f"SELECT 1 FROM {atom.source}{where}", atom.fallback or "a subquery that cannot be moved"
        )
