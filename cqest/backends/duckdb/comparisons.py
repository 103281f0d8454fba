"""What DuckDB's types mean for comparing values. Whatever is not listed here is left to DuckDB."""

from __future__ import annotations

from collections.abc import Callable

from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp

from cqest.backends.duckdb.dialect import data_type
from cqest.sql import trees
from cqest.sql.catalog import ColumnInfo
from cqest.sql.trees import Tree

Kind = exp.DType

_BITS = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64, "HUGEINT": 128}
_RANGES = {data_type(DuckDBPyType(name)): (-(1 << bits - 1), 1 << bits - 1) for name, bits in _BITS.items()}
_RANGES |= {data_type(DuckDBPyType(f"U{name}")): (0, 1 << bits) for name, bits in _BITS.items() if bits < 128}
_INTEGERS = {type_.this for type_ in _RANGES}
_FLOATS = {Kind.FLOAT, Kind.DOUBLE}
_MOMENTS = {Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ}
_EXACT = _INTEGERS | _MOMENTS | {Kind.TIMESTAMP_S, Kind.TIMESTAMP_MS, Kind.TIMESTAMP_NS, Kind.TIME, Kind.NULL}
_EXACT |= {Kind.UINT128, Kind.DECIMAL, Kind.BOOLEAN, Kind.VARCHAR, Kind.BLOB, Kind.UUID, Kind.ENUM}
_ORDERED = _EXACT | _FLOATS | {Kind.INTERVAL}
_UNFAMILIAR = {Kind.UNION, Kind.VARIANT, Kind.JSON, Kind.GEOMETRY, Kind.BIGNUM, Kind.BIT, Kind.TIMETZ}


def column_info(name: str, type_: exp.DataType, collated: bool) -> ColumnInfo:
    kind = None if collated else type_.this
    return ColumnInfo(name, type_, collated, kind in _EXACT, kind in _ORDERED)


def wider_integer(left: exp.DataType, right: exp.DataType) -> exp.DataType:
    low, high = min(_RANGES[left][0], _RANGES[right][0]), max(_RANGES[left][1], _RANGES[right][1])
    fitting = [type_ for type_, (start, end) in _RANGES.items() if start <= low and high <= end]
    return min(fitting, key=lambda type_: _RANGES[type_][1] - _RANGES[type_][0])


def comparison_type(
    values: tuple[ColumnInfo, ...], describe: Callable[[Tree], ColumnInfo | None]
) -> exp.DataType | None:
    """`describe` binds a constant. Three values, as in BETWEEN, are certain only for numbers and moments."""
    if len(values) > 2 and any(value.type.this in (Kind.VARCHAR, Kind.FLOAT, Kind.ENUM) for value in values):
        return None
    common, *others = values
    for other in others:
        if (type_ := _of_pair(common, other, describe)) is None:
            return None
        common = common._replace(type=type_)
    return common.type


def _of_pair(
    left: ColumnInfo, right: ColumnInfo, describe: Callable[[Tree], ColumnInfo | None]
) -> exp.DataType | None:
    a, b = left.type, right.type
    kinds, collated = {a.this, b.this}, left.collated or right.collated
    if a == b:
        return (
            a
            if _UNFAMILIAR.isdisjoint(trees.kinds_in(a)) and (a.this is Kind.VARCHAR or not collated)
            else None
        )
    if kinds <= _INTEGERS:
        return wider_integer(a, b)
    if collated:
        return None
    if kinds <= {Kind.VARCHAR, Kind.ENUM}:
        text = describe(exp.Literal.string(""))
        return text.type if text and not text.collated else None
    if Kind.VARCHAR in kinds:
        other = b if a.this is Kind.VARCHAR else a
        return other if other.this in {*_INTEGERS, *_FLOATS, *_MOMENTS, Kind.UUID} else None
    if kinds <= _MOMENTS or kinds <= {*_INTEGERS, *_FLOATS, Kind.DECIMAL}:
        common = describe(trees.call("coalesce", trees.cast(exp.Null(), a), trees.cast(exp.Null(), b)))
        # At the greatest width, a comparison and a coalesce give up different digits.
        if common and not (common.type.this is Kind.DECIMAL and common.type.expressions[0].name == "38"):
            return common.type
    return None
