"""Refuses a query whose answer changes from one run to the next, in its own text or in a view or macro."""

from __future__ import annotations

from collections.abc import Iterator

from sqlglot import exp

from cqest.model.errors import QueryError, UnsupportedError
from cqest.sql import trees
from cqest.sql.catalog import Catalog, Effect, Statement
from cqest.sql.syntax.calls import Calls


def refuse_volatile(statement: Statement, catalog: Catalog) -> bool:
    """Names every cause at once. Returns whether text that the query runs unseen may read a CTE."""
    causes: dict[str, None] = {}
    ctes: set[str] = set()
    hidden_tables: set[str] = set()
    runs_text = False
    pending, seen = [(statement, "")], {statement.text}
    for part, place in pending:
        ctes |= part.ctes
        for name in sorted(part.calls):
            effects = catalog.function(name).effects
            if Effect.WRITES in effects:
                raise QueryError(
                    f"expected a read-only query, but {name}() changes the database or its settings"
                )
            if Effect.VOLATILE in effects:
                causes[f"the volatile function {name}(){place}"] = None
            runs_text |= Effect.RUNS_TEXT in effects
        if part.has_unseeded_sample:
            causes[f"a sample without a seed{place}"] = None
        for text, kind, name in _texts_run_by(part, catalog, is_top=part is statement):
            if text not in seen and (body := catalog.read(text)):
                seen.add(text)
                pending.append((body, place or f" in {kind} {name}".rstrip()))
                hidden_tables |= {trees.fold(path[-1]) for path in body.tables if kind != "the view"}
    if causes:
        raise UnsupportedError(
            f"the query has no fixed answer, because of {' and '.join(causes)}; {_advice(statement, catalog)}"
        )
    return bool(ctes) and (runs_text or not ctes.isdisjoint(hidden_tables))


def _texts_run_by(part: Statement, catalog: Catalog, *, is_top: bool) -> Iterator[tuple[str, str, str]]:
    for name in sorted(part.calls):
        yield from ((macro, "the macro", name) for macro in catalog.function(name).macros)
    yield from ((text, "a query given as a string", "") for text in part.queries_in_strings)
    names = set()
    for path in part.tables:
        # Listing the views is slow, and only a stored table has row ids.
        relation = catalog.relation(path, None) if is_top and trees.fold(path[-1]) not in part.ctes else None
        if not (relation and relation.row_id):
            names.add(trees.fold(path[-1]))
    for view in catalog.views() if names else ():
        if trees.fold(view.name) in names:
            yield view.query, "the view", view.name


def _advice(statement: Statement, catalog: Catalog) -> str:
    orders = [node for node in trees.nodes(statement.tree) if type(node) is exp.Order]
    if any(Effect.VOLATILE in Calls(catalog).effects(order) for order in orders):
        return "to draw random rows, drop that ORDER BY and its LIMIT, and call sample_answers"
    return "store that part in a table first, or give the sample a seed with REPEATABLE"
