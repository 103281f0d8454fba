"""Moves a term across a comparison, allowing for how DuckDB rounds, overflows and counts time."""

from __future__ import annotations

from collections.abc import Callable

from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp

from cqest.backends.duckdb.dialect import data_type
from cqest.sql import trees
from cqest.sql.catalog import Band, Edge, Norm, Term
from cqest.sql.trees import Tree, call

Kind = exp.DType

_DIGITS = {Kind.TINYINT: 3, Kind.SMALLINT: 5, Kind.INT: 10, Kind.BIGINT: 19, Kind.INT128: 39}
_DIGITS |= {Kind.UTINYINT: 3, Kind.USMALLINT: 5, Kind.UINT: 10, Kind.UBIGINT: 20}
_MOST_DIGITS = 37
_FLOATS = {Kind.FLOAT, Kind.DOUBLE}
_NUMBERS = {*_DIGITS, *_FLOATS, Kind.DECIMAL}
_LOCAL_TIMES = {Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMP_S, Kind.TIMESTAMP_MS}
_MOMENTS = {*_LOCAL_TIMES, Kind.TIMESTAMP_NS, Kind.TIMESTAMPTZ}
_BIGINT, _DOUBLE = (data_type(DuckDBPyType(name)) for name in ("BIGINT", "DOUBLE"))
# `date_diff` counts the boundaries of these between two moments, so it is a difference of two counts.
_UNITS = {
    "years",
    "quarters",
    "months",
    "days",
    "hours",
    "minutes",
    "seconds",
    "milliseconds",
    "microseconds",
}

_HOUR = 3_600_000_000
_SHORT_OF_A_DAY, _CLOCK_CHANGES = 6 * _HOUR, 48 * _HOUR
"""Under a time zone a difference is local days and a rest. A local day is longer than the first of these,
and any number of them is within the second of as many times 24 hours."""


def band_edge(band: Band, integer: Callable[[Tree], int | None]) -> Edge | None:
    """`integer` evaluates a constant."""
    x, y, limit, play = band.x, band.y, band.limit, _constant("0")
    kinds = {x.type.this, y.type.this}
    is_exact = band.norm in (Norm.NONE, Norm.MAGNITUDE) and _FLOATS.isdisjoint(t.this for t in band.compared)
    if band.unit in _UNITS and kinds <= _LOCAL_TIMES:
        unit, start = exp.Literal.string(band.unit), _constant("TIMESTAMP '1970-01-01'")
        x, y = (Term(call("date_diff", unit, start, _cast(t.tree, "TIMESTAMP")), _BIGINT) for t in (x, y))
    elif not band.unit and kinds == {Kind.DATE}:
        x, y = (Term(trees.binary(t.tree, exp.Sub, _constant("DATE '1970-01-01'")), _BIGINT) for t in (x, y))
    elif band.unit in ("", "epoch") and kinds <= _MOMENTS and band.norm in (Norm.NONE, Norm.MAGNITUDE):
        x, y = (Term(_microseconds(term.tree, Kind.TIMESTAMPTZ in kinds), _BIGINT) for term in (x, y))
        if band.unit and limit.type.this in _NUMBERS:
            limit = Term(trees.binary(_cast(limit.tree, "DOUBLE"), exp.Mul, _constant("1e6")), _DOUBLE)
        elif limit.type.this is Kind.INTERVAL:
            limit = Term(call("epoch_us", limit.tree), _BIGINT)
        else:
            return None
        if Kind.TIMESTAMP_NS in kinds:
            play, is_exact = _constant("2"), False
        if Kind.TIMESTAMPTZ in kinds:
            is_short = trees.binary(call("abs", limit.tree), exp.LT, trees.number(_SHORT_OF_A_DAY))
            play = trees.case(is_short, play, trees.number(_CLOCK_CHANGES))
            is_exact = (
                is_exact and type(band.limit.tree) is not exp.Column and integer(call("TRY", is_short)) == 1
            )
    elif band.unit:
        return None
    if not {x.type.this, y.type.this, limit.type.this} <= _NUMBERS:
        return None
    band = band._replace(x=x, y=y, limit=limit)
    return (_exact_edge(band) if is_exact else None) or _wider_edge(band, play)


def _microseconds(moment: Tree, zoned: bool) -> Tree:
    """Like the written difference, this fails on an infinite moment."""
    start = _constant("TIMESTAMP '1970-01-01'")
    utc = call("timezone", exp.Literal.string("UTC"), _cast(moment, "TIMESTAMPTZ")) if zoned else moment
    return call("epoch_us", trees.binary(_cast(utc, "TIMESTAMP"), exp.Sub, start))


def _exact_edge(band: Band) -> Edge | None:
    """In a DECIMAL that no sum can overflow."""
    digits, scales = zip(*(_digits(term.type) for term in (band.x, band.y, band.limit)), strict=True)
    width = max(digits) + 1 + max(scales)
    if width > _MOST_DIGITS:
        return None
    wide = f"DECIMAL({width}, {max(scales)})"
    y, limit = _cast(band.y.tree, wide), _cast(band.limit.tree, wide)
    edge = trees.binary(y, exp.Sub if band.is_negated else exp.Add, limit)
    return Edge(band.x.tree, _cast(edge, wide), is_exact=True)


def _digits(type_: exp.DataType) -> tuple[int, int]:
    """Before the point and after it."""
    if type_.this is not Kind.DECIMAL:
        return _DIGITS[type_.this], 0
    width, scale = (int(part.name) for part in type_.expressions)
    return width - scale, scale


def _wider_edge(band: Band, play: Tree) -> Edge | None:
    """In doubles, and further out than any rounding reaches, by `play` more. NaN is the greatest number."""
    passes_nan = band.norm is Norm.NONE and band.is_upper == band.is_negated
    if passes_nan and band.is_upper:
        return None
    y, limit = _cast(band.y.tree, "DOUBLE"), _cast(band.limit.tree, "DOUBLE")
    if band.norm is Norm.SQUARES:
        limit = call("sqrt", call("abs", limit))
    rounding = "1e-6" if Kind.FLOAT in (band.x.type.this, band.y.type.this) else "1e-14"
    margin = _sum(_share(rounding, y), _share("1e-5", limit), _constant("1e-18"), play)
    middle = trees.binary(y, exp.Sub if band.is_negated else exp.Add, limit)
    edge = trees.binary(middle, exp.Add if band.is_upper else exp.Sub, margin)
    # Past this size even a FLOAT might overflow, so there is no edge.
    size = _sum(call("abs", y), call("abs", limit))
    cases = [exp.If(this=trees.binary(size, exp.LT, _constant("1e30")), true=edge)]
    if not passes_nan:
        fails = trees.all_of([call("isnan", y), trees.negation(call("isnan", limit))])
        cases.append(exp.If(this=fails, true=exp.Null()))
    cases.append(
        exp.If(
            this=trees.is_not_null(size),
            true=_cast(exp.Literal.string("nan" if band.is_upper else "-inf"), "DOUBLE"),
        )
    )
    return Edge(_cast(band.x.tree, "DOUBLE"), exp.Case(ifs=cases), is_exact=False)


def _share(factor: str, value: Tree) -> Tree:
    return trees.binary(_constant(factor), exp.Mul, call("abs", value))


def _sum(first: Tree, *others: Tree) -> Tree:
    return trees.binary(first, exp.Add, _sum(*others)) if others else first


def _cast(value: Tree, name: str) -> Tree:
    return trees.cast(value, trees.named_type(name))


def _constant(text: str) -> Tree:
    return exp.Literal(this=text, is_string=False)
