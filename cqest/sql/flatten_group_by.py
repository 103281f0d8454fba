"""Turns GROUP BY into a DISTINCT over its keys. Aggregates do not change how many groups there are."""

from __future__ import annotations

from dataclasses import replace

from cqest.sql.blocks import Block, Expr, Unflattenable, Withheld, available, substituted
from cqest.sql.context import Environment
from cqest.sql.flatten_distinct import flatten_distinct
from cqest.sql.functions import call_end
from cqest.sql.read_outputs import SelectItem
from cqest.sql.resolve_names import resolve_names
from cqest.sql.scope import Scope
from cqest.sql.text import Span


def read_keys(clause: Span, items: list[SelectItem], scope: Scope, environment: Environment) -> list[Expr]:
    if clause.sql.lower() in ("all", "*"):
        if any("aggregate" in item.effects and call_end(item.span, 0) != len(item.span) for item in items):
            raise Unflattenable("GROUP BY ALL with an expression over an aggregate")
        plain = [item for item in items if "aggregate" not in item.effects]
        keys = [key for item in plain for key in map(available, item.values) if key.columns]
    else:
        keys = [_key(part, items, scope, environment) for entry in clause.items() for part in _parts(entry)]
    if not keys:
        raise Unflattenable("an aggregate")
    return list(dict.fromkeys(keys))


def flatten_group_by(
    blocks: list[Block], keys: list[Expr], outputs: list[Expr | Withheld], environment: Environment
) -> list[Block]:
    """Safe without HAVING or grouping sets. An output that is not a function of the keys is withheld."""
    keyed = [replace(block, outputs=tuple(key.substitute(block.values) for key in keys)) for block in blocks]
    grouped = []
    for block in flatten_distinct(keyed, environment.context):
        by_key = dict(zip(keys, block.outputs, strict=True))
        values = {key.column: value for key, value in by_key.items() if key.column}
        own = [
            by_key[output]
            if isinstance(output, Expr) and output in by_key
            else substituted(output, values)
            if isinstance(output, Withheld) or all(column in values for column in output.columns)
            else Withheld("an output computed from an expression in GROUP BY")
            for output in outputs
        ]
        grouped.append(replace(block, outputs=tuple(own)))
    return grouped


def _parts(entry: Span) -> list[Span]:
    entry = entry.unwrapped()
    if entry[0].key in ("rollup", "cube", "grouping") and entry[1].key in ("(", "sets"):
        raise Unflattenable("ROLLUP, CUBE or GROUPING SETS")
    parts = entry.row()
    if len(parts) > 1 and any(part[0].kind == "number" for part in parts):
        raise Unflattenable("a constant in GROUP BY")
    return [part for part in parts if part]


def _key(span: Span, items: list[SelectItem], scope: Scope, environment: Environment) -> Expr:
    if span.sql.isdecimal():
        values = [value for item in items for value in item.values]
        if not 0 < int(span.sql) <= len(values):
            raise Unflattenable("an unfamiliar SELECT list")
        return available(values[int(span.sql) - 1])
    key = resolve_names(span, scope, environment)
    if not key.columns:
        raise Unflattenable("a constant in GROUP BY")
    return key
