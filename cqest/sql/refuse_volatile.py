"""Refuses a query whose answer changes from one run to the next, in its own text or in a view or macro."""

from __future__ import annotations

from collections.abc import Iterator

from cqest.model.errors import QueryError, UnsupportedError
from cqest.sql.clauses import table_positions
from cqest.sql.context import Context
from cqest.sql.functions import calls
from cqest.sql.read_sources import view_body
from cqest.sql.text import Span, Text, fold, word_set

_HARMLESS = frozenset({"error", "sleep_ms"})
_COMMANDS = word_set(
    "checkpoint force_checkpoint enable_logging disable_logging truncate_duckdb_logs enable_profiling "
    "disable_profiling dbgen dsdgen"
)
_RUN_STRINGS = ("query", "query_table")
_SAMPLE_METHODS = frozenset({"system", "bernoulli", "reservoir"})
_SAMPLE_WORDS = _SAMPLE_METHODS | {"%", "percent", "rows", "(", ")", ",", "repeatable"}


def refuse_volatile(query: Span, context: Context) -> frozenset[str]:
    """Names every cause at once. Returns the names used by text that the query runs but does not show."""
    causes: dict[str, None] = {}
    hidden_names: set[str] = set()
    pending, seen = [(query, "")], {query.sql}
    while pending:
        span, place = pending.pop()
        causes |= dict.fromkeys(cause + place for cause in _causes(span, context))
        if any(span[position].name in _RUN_STRINGS for position in calls(span, subqueries=True)):
            hidden_names |= context.cte_names
        for body, kind, name in _bodies(span, context, is_top=span is query):
            if body.sql not in seen:
                seen.add(body.sql)
                pending.append((body, place or f" in the {kind} {name}"))
                hidden_names |= set() if kind == "view" else body.names
    if causes:
        raise UnsupportedError(
            f"the query has no fixed answer, because of {' and '.join(causes)}; "
            "store that part in a table first, or give the sample a seed with REPEATABLE"
        )
    return frozenset(hidden_names)


def _causes(span: Span, context: Context) -> Iterator[str]:
    for position in calls(span, subqueries=True):
        name = span[position].name
        if name in _COMMANDS:
            raise QueryError(f"expected a read-only query, but {name}() changes the database or its settings")
        if name not in _HARMLESS and any(function.volatile for function in context.functions.overloads(name)):
            yield f"the volatile function {name}()"
    if not span.names.isdisjoint(("sample", "tablesample")):
        for position, token in enumerate(span):
            starts = token.key == "tablesample" or (
                token.key == "sample" and span[position - 1].key == "using"
            )
            if starts and not _is_seeded(span.cut(position + 1)):
                yield "a sample without a seed"


def _is_seeded(sample: Span) -> bool:
    for position, token in enumerate(sample):
        if token.key not in _SAMPLE_WORDS and token.kind not in ("number", "parameter"):
            break
        if token.key == "repeatable" or (token.key in _SAMPLE_METHODS and sample[position + 1].key == ","):
            return True
    return False


def _bodies(span: Span, context: Context, *, is_top: bool) -> Iterator[tuple[Span, str, str]]:
    """The text of the macros and views that `span` names, and of the queries that it gives as strings."""
    names: set[str] = set()
    for position in calls(span, subqueries=True):
        name = span[position].name
        for function in context.functions.overloads(name):
            if function.definition:
                yield Text(function.definition).span, "macro", name
        if name in _RUN_STRINGS:
            for token in span.inside(position + 1):
                if token.kind == "string":
                    body = Text(_string_value(span.text.sql[token.start : token.end])).span
                    names |= body.names
                    yield body, "call of", name
    for position in table_positions(span):
        chain = span.chain(position)
        if span[position].name and span[span.chain_end(position)].key != "(":
            names |= set() if is_top and tuple(chain) in context.stored_tables else {chain[-1]}
        elif span[position].kind == "string":
            names.add(fold(_string_value(span.cut(position, position + 1).sql)))
    for view in context.lookups.views() if names else ():
        if fold(view.name) in names and view.definition:
            yield view_body(view, context), "view", view.name


def _string_value(literal: str) -> str:
    if literal[0] == "$":
        tag = literal.index("$", 1) + 1
        return literal[tag:-tag]
    return literal[literal.index("'") + 1 : -1].replace("''", "'")
