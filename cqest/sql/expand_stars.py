"""Says which columns `*` and `COLUMNS(...)` stand for."""

from __future__ import annotations

from cqest.sql.blocks import Column, Expr, Unflattenable
from cqest.sql.context import Environment
from cqest.sql.resolve_names import resolve_names
from cqest.sql.scope import Scope
from cqest.sql.text import Span, fold, quote

_UNFAMILIAR = "an unfamiliar form of * or COLUMNS"


def is_star(item: Span) -> bool:
    return item[0].key == "*" or (
        bool(item[0].name) and item[end := item.chain_end(0)].key == "." and item[end + 1].key == "*"
    )


def expand_star(item: Span, scope: Scope, environment: Environment) -> list[Expr]:
    """`*` or `alias.*`, with its EXCLUDE, REPLACE and RENAME lists, or its LIKE pattern."""
    if item[0].key == "*":
        columns, rest = scope.star, item.cut(1)
    else:
        items = scope.items.get(item[0].name, [])
        if len(items) != 1 or item.chain_end(0) != 1:
            raise Unflattenable(_UNFAMILIAR)
        columns, rest = items[0].columns, item.cut(3)
    replaced: dict[str, Expr] = {}
    while rest:
        if rest[0].key in ("like", "ilike", "glob", "similar", "not"):
            return [Expr((column,)) for column in _chosen(f"* {rest.sql}", columns, environment)]
        end = rest.closing(1) + 1 if rest[1].key == "(" else rest.chain_end(1)
        entries = rest.inside(1).items() if rest[1].key == "(" else [rest.cut(1, end)]
        if rest[0].key == "exclude":
            for entry in entries:
                columns = _excluding(columns, entry.chain(0), scope)
        elif rest[0].key == "replace" and all(entry[len(entry) - 2].key == "as" for entry in entries):
            for entry in entries:
                value = entry.cut(0, len(entry) - 2)
                if environment.context.functions.effects(value) & {"aggregate", "window", "unnest"}:
                    raise Unflattenable(_UNFAMILIAR)
                replaced[entry.last.name] = resolve_names(value, scope, environment)
        elif rest[0].key != "rename" or rest[1].key != "(":
            raise Unflattenable(_UNFAMILIAR)
        rest = rest.cut(end)
    if sum(name in replaced for name, _ in columns) != len(replaced):
        raise Unflattenable(_UNFAMILIAR)
    return [replaced.get(name, Expr((column,))) for name, column in columns]


def column_expansions(span: Span, scope: Scope, environment: Environment) -> list[dict[int, Expr]]:
    """For each copy of an expression, the value of each `COLUMNS(...)` in it. Empty if it has none."""
    positions, done = [], 0
    for position, token in enumerate(span):
        if position >= done and span.opens_query(position):
            done = span.closing(position)
        elif position >= done and token.key == "columns" and span[position + 1].key == "(":
            positions.append(position)
    if not positions:
        return []
    before = span[positions[0] - 1].key
    if before == "*" or "unpack" in span.names:
        raise Unflattenable("an unpacked COLUMNS")
    argument = span.inside(positions[0] + 1)
    if is_star(argument):
        values = expand_star(argument, scope, environment)
    else:
        values = [Expr((column,)) for column in _chosen(f"COLUMNS({argument.sql})", scope.star, environment)]
    return [dict.fromkeys(positions, value) for value in values]


def _excluding(columns: list[tuple[str, Column]], chain: list[str], scope: Scope) -> list[tuple[str, Column]]:
    if len(chain) == 1:
        return [(name, column) for name, column in columns if name != chain[0]]
    found = scope.resolve(chain)
    # With USING, DuckDB may show the other side's column in the excluded one's place.
    merged = len(scope.star) != sum(len(item.columns) for item in scope.all_items())
    if not found or found[1] != len(chain) or merged:
        raise Unflattenable(_UNFAMILIAR)
    return [(name, column) for name, column in columns if column != found[0].column]


def _chosen(pattern: str, columns: list[tuple[str, Column]], environment: Environment) -> list[Column]:
    """Lets DuckDB match the pattern, against empty tables with the same column names."""
    tables = ", ".join(f"(SELECT NULL AS {quote(column.label)})" for _, column in columns)
    matched = environment.context.bind(f"SELECT {pattern} FROM {tables}", _UNFAMILIAR)
    remaining = list(columns)
    chosen = []
    for info in matched:
        pair = next((pair for pair in remaining if pair[1].label == info.name), None)
        if pair is None or pair[0] != fold(info.name):
            raise Unflattenable(_UNFAMILIAR)
        remaining.remove(pair)
        chosen.append(pair[1])
    return chosen
