"""What DuckDB's types mean for comparing values. Whatever is not listed here is left to DuckDB."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

from cqest.sql.blocks import Column
from cqest.sql.catalog import ColumnInfo, Lookups

Typed = Column | ColumnInfo

_SIGNED = {"TINYINT": 8, "SMALLINT": 16, "INTEGER": 32, "BIGINT": 64, "HUGEINT": 128}
_RANGES = {name: (-(1 << bits - 1), 1 << bits - 1) for name, bits in _SIGNED.items()}
_RANGES |= {f"U{name}": (0, 1 << bits) for name, bits in _SIGNED.items() if bits < 128}
_FLOATS = frozenset({"FLOAT", "DOUBLE"})
_MOMENTS = frozenset({"DATE", "TIMESTAMP", "TIMESTAMP WITH TIME ZONE"})
_IDENTICAL = {*_RANGES, *_MOMENTS, "UHUGEINT", "BOOLEAN", "VARCHAR", "BLOB", "UUID", "TIME", '"NULL"'}
_IDENTICAL |= {"TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"}
_UNFAMILIAR = re.compile(r"\b(UNION\(|VARIANT|JSON|GEOMETRY|BIGNUM|BIT|TIME WITH TIME ZONE)")


def is_integer(type_: str) -> bool:
    return type_ in _RANGES


def widest_integer(types: Iterable[str]) -> str:
    """The smallest type that holds them all. Casting to it changes no comparison."""
    ranges = [_RANGES[type_] for type_ in types]
    low, high = min(low for low, _ in ranges), max(high for _, high in ranges)
    fitting = [name for name, (start, end) in _RANGES.items() if start <= low and high <= end]
    return min(fitting, key=lambda name: _RANGES[name][1] - _RANGES[name][0])


def is_exact(value: Typed) -> bool:
    """Whether equal values are identical, so that any one of them stands for the others."""
    return not value.collated and (value.type in _IDENTICAL or _is(value.type, "DECIMAL", "ENUM"))


def is_ordered(value: Typed) -> bool:
    return is_exact(value) or value.type in _FLOATS or value.type == "INTERVAL"


def comparison_type(left: Typed, right: Typed, lookups: Lookups) -> str | None:
    """The type in which DuckDB compares the two, or None if that is not certain."""
    a, b = left.type, right.type
    if a == b:
        nested_collation = a != "VARCHAR" and (left.collated or right.collated)
        familiar = is_exact(left) or not _UNFAMILIAR.search(a)
        return a if familiar and not nested_collation else None
    if is_integer(a) and is_integer(b):
        return widest_integer((a, b))
    if left.collated or right.collated:
        return None
    if all(type_ == "VARCHAR" or _is(type_, "ENUM") for type_ in (a, b)):
        default = lookups.columns("SELECT ''")
        return "VARCHAR" if default and not default[0].collated else None
    if "VARCHAR" in (a, b):
        other = b if a == "VARCHAR" else a
        return other if other in {*_RANGES, *_FLOATS, *_MOMENTS, "UUID"} else None
    if {a, b} <= _MOMENTS or all(t in _RANGES or t in _FLOATS or _is(t, "DECIMAL") for t in (a, b)):
        columns = lookups.columns(f"SELECT coalesce(CAST(NULL AS {a}), CAST(NULL AS {b}))")
        # At the greatest width, a comparison and a coalesce give up different digits.
        if columns and not columns[0].type.startswith("DECIMAL(38"):
            return columns[0].type
    return None


def common_type(values: Sequence[ColumnInfo], lookups: Lookups) -> str | None:
    """The type in which DuckDB compares several numbers, or several moments, if that is certain."""
    if any(value.type in ("VARCHAR", "FLOAT") or _is(value.type, "ENUM") for value in values):
        return None
    common, *others = values
    for other in others:
        type_ = comparison_type(common, other, lookups)
        if type_ is None:
            return None
        common = common._replace(type=type_)
    return common.type


def _is(type_: str, *kinds: str) -> bool:
    return type_.partition("(")[0] in kinds and type_.endswith(")")
