"""How the values of each DuckDB type travel through Arrow and back unchanged."""

from __future__ import annotations

import re
from typing import Any

from duckdb.sqltypes import DuckDBPyType

INTEGER_LIKE = frozenset(
    [sign + size for sign in ("", "U") for size in ("TINYINT", "SMALLINT", "INTEGER", "BIGINT")]
    + ["BOOLEAN", "DATE", "TIME", "TIME_NS", "TIMESTAMP", "TIMESTAMP WITH TIME ZONE", "TIMESTAMPTZ"]
    + ["TIMESTAMP_S", "TIMESTAMP_MS", "TIMESTAMP_NS"]
)
"""Arrow holds these as integers with DuckDB's order and equality."""

_CHANGED_BY_EXPORT = frozenset({"uhugeint", "interval", "time with time zone"})
# Arrow's form of these others does not cast back, or does not survive all of Arrow's kernels.
_AS_TEXT = _CHANGED_BY_EXPORT | {"hugeint", "bit", "bignum"}
_NESTED = frozenset({"list", "array", "map", "struct", "tuple", "union"})


def as_integers(sql: str, type_: str, *, verbatim: bool) -> str | None:
    """An expression that an `IntegerColumn` can hold in place of `sql`, if there is one."""
    if type_.startswith("ENUM(") and type_.endswith(")"):
        return f"system.main.enum_code({sql})"
    decimal = re.fullmatch(r"DECIMAL\((\d+), ?\d+\)", type_)
    fits = int(decimal[1]) <= 18 if decimal else type_ in ("FLOAT", "DOUBLE") and not verbatim
    return sql if fits or type_ in INTEGER_LIKE else None


def is_byte_like(type_: str) -> bool:
    """Whether, without a collation, Arrow hashes and sorts the type as DuckDB does."""
    return type_ in ("VARCHAR", "BLOB", "UUID") or (type_.startswith("DECIMAL") and type_.endswith(")"))


def leaves(type_: DuckDBPyType) -> set[str]:
    """The ids of the scalar types that `type_` is made of."""
    if type_.id not in _NESTED:
        return {type_.id}
    return {leaf for _, member in _members(type_) for leaf in leaves(member)}


def is_loose(type_: str) -> bool:
    """Whether equal values might differ even without a collation, as 0.0 and -0.0 do."""
    return any(name in type_ for name in ("FLOAT", "DOUBLE", "INTERVAL", "VARIANT", "GEOMETRY"))


def holds_union(type_: str) -> bool:
    """Arrow cannot tell a UNION whose member is NULL from NULL, so these are never read back from it."""
    return "UNION(" in type_


def travels_as_text(type_: DuckDBPyType) -> bool:
    return not _AS_TEXT.isdisjoint(leaves(type_))


def export_may_change(type_: DuckDBPyType) -> bool:
    """Whether DuckDB's Arrow export turns some values of the type into others."""
    return not _CHANGED_BY_EXPORT.isdisjoint(leaves(type_))


def pack(sql: str, type_: DuckDBPyType) -> str:
    """`sql` in a type that survives Arrow. A cast to `type_` gives the value back."""
    return f"CAST({sql} AS {_carrier(type_)})" if travels_as_text(type_) else sql


def spelling(sql: str) -> str:
    """An expression that tells apart values that are equal but not identical."""
    return f"encode(CAST({sql} AS VARCHAR))"


def _carrier(type_: DuckDBPyType) -> str:
    if type_.id in _AS_TEXT:
        return "VARCHAR"
    if not travels_as_text(type_):
        return str(type_)
    members = [(name, _carrier(member)) for name, member in _members(type_)]
    if type_.id == "list":
        return f"{members[0][1]}[]"
    if type_.id == "array":
        return f"{members[0][1]}[{dict(type_.children)['size']}]"
    if type_.id in ("map", "tuple"):
        return f"{type_.id}({', '.join(text for _, text in members)})"
    return f"{type_.id}({', '.join(f'{_quoted(name)} {text}' for name, text in members)})"


def _members(type_: DuckDBPyType) -> list[tuple[str, DuckDBPyType]]:
    children: list[tuple[str, Any]] = type_.children[1:] if type_.id == "union" else type_.children
    return [(name, child) for name, child in children if isinstance(child, DuckDBPyType)]


def _quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'
