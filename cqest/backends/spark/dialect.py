"""Spark's SQL and types, as sqlglot trees."""

from __future__ import annotations

import json
import re
from typing import Any

from sqlglot import exp
from sqlglot.dialects.spark import Spark
from sqlglot.errors import ErrorLevel, SqlglotError
from sqlglot.generator import Generator

from cqest.model.errors import QueryError
from cqest.sql import trees
from cqest.sql.catalog import ColumnInfo
from cqest.sql.trees import Tree

DIALECT = Spark()

Kind = exp.DType
INTEGERS = (Kind.TINYINT, Kind.SMALLINT, Kind.INT, Kind.BIGINT)
"""Narrowest first."""

FLOATS = frozenset({Kind.FLOAT, Kind.DOUBLE})
MOMENTS = frozenset({Kind.DATE, Kind.TIMESTAMP, Kind.TIMESTAMPTZ})
INTEGER_LIKE = MOMENTS | {*INTEGERS, Kind.BOOLEAN}
"""Arrow holds these as integers with Spark's order and equality."""

BYTE_LIKE = frozenset({Kind.VARCHAR, Kind.BLOB})
EXACT = INTEGER_LIKE | BYTE_LIKE | {Kind.DECIMAL, Kind.NULL}
ORDERED = EXACT | FLOATS
COLLATED = Kind.TEXT
"""Text that is not compared by its bytes: it has a collation, or is a CHAR(n), which Spark pads."""

_KINDS = {
    "byte": Kind.TINYINT,
    "short": Kind.SMALLINT,
    "integer": Kind.INT,
    "long": Kind.BIGINT,
    "float": Kind.FLOAT,
    "double": Kind.DOUBLE,
    "decimal": Kind.DECIMAL,
    "boolean": Kind.BOOLEAN,
    "string": Kind.VARCHAR,
    "varchar": Kind.VARCHAR,
    "char": COLLATED,
    "binary": Kind.BLOB,
    "date": Kind.DATE,
    "timestamp": Kind.TIMESTAMPTZ,
    "timestamp_ntz": Kind.TIMESTAMP,
    "daytimeinterval": Kind.INTERVAL,
    "void": Kind.NULL,
    "array": Kind.ARRAY,
    "map": Kind.MAP,
    "struct": Kind.STRUCT,
}
_DECLARED_TYPE = "__CHAR_VARCHAR_TYPE_STRING"
_FIELD_NAME_OR_FLOAT = re.compile(r"(`[^`]*`)|\b(?:float|double)\b")


def write(tree: Tree) -> str:
    """sqlglot's base generator prints a tree as it stands; its Spark one rewrites it."""
    return Generator(dialect=DIALECT, pretty=False, normalize_functions=False, comments=False).sql(tree)


def printed(query: exp.Expr) -> str:
    """A user's own tree, which may come from any dialect, as sqlglot translates it for Spark."""
    try:
        return query.sql(dialect="spark", unsupported_level=ErrorLevel.RAISE)
    except SqlglotError as error:
        raise QueryError(f"sqlglot cannot write this expression for Spark: {error}") from None


def column_info(field: Any) -> ColumnInfo:
    """Of a `StructField`. Only its metadata tells a CHAR(n) from a string."""
    declared = json.dumps(field.metadata.get(_DECLARED_TYPE, "")).lower().replace("varchar(", "")
    type_ = _data_type(field.dataType, padded="char(" in declared)
    return ColumnInfo(
        field.name, type_, COLLATED in trees.kinds_in(type_), type_.this in EXACT, type_.this in ORDERED
    )


def entries_of(map_: exp.DataType) -> exp.DataType:
    """The type that `map_entries` gives."""
    key, value = map(trees.type_name, map_.expressions)
    entry = exp.DataType(this=Kind.STRUCT, expressions=[member.copy() for member in map_.expressions])
    return _named(Kind.ARRAY, [entry], f"array<struct<key: {key}, value: {value} > >")


def with_floats_as_text(type_: exp.DataType) -> str:
    return _FIELD_NAME_OR_FLOAT.sub(lambda found: found[1] or "string", trees.type_name(type_))


def cast(value: Tree, type_name: str) -> Tree:
    return trees.cast(value, trees.named_type(type_name))


def as_type(value: Tree, type_: exp.DataType) -> Tree:
    """A type that cqest does not know may have no name to cast to."""
    return value if Kind.USERDEFINED in trees.kinds_in(type_) else trees.cast(value, type_)


def normalized(value: Tree, type_: exp.DataType) -> Tree:
    """Spark's DISTINCT and GROUP BY give 0.0 for -0.0, and so does adding zero."""
    if type_.this not in FLOATS:
        return value
    return trees.cast(trees.binary(value, exp.Add, trees.cast(trees.number(0), type_)), type_)


def spelled(value: Tree, type_: exp.DataType) -> Tree:
    """Bytes that tell apart values that are equal but not identical."""
    is_nested = type_.this in (Kind.ARRAY, Kind.MAP, Kind.STRUCT)
    return cast(trees.call("to_json", value) if is_nested else cast(value, "string"), "binary")


def _data_type(type_: Any, *, padded: bool) -> exp.DataType:
    """A cast to the result loses any collation."""
    kind, name = _KINDS.get(type_.typeName(), Kind.USERDEFINED), type_.simpleString()
    members: list[Tree] = []
    if kind in (Kind.VARCHAR, COLLATED):
        is_collated = padded or getattr(type_, "collation", "UTF8_BINARY") != "UTF8_BINARY"
        kind, name = COLLATED if is_collated else kind, "string"
    elif kind is Kind.TIMESTAMPTZ:
        name = "timestamp_ltz"  # A setting decides what TIMESTAMP means.
    elif kind is Kind.DECIMAL:
        members = [exp.DataTypeParam(this=trees.number(digits)) for digits in (type_.precision, type_.scale)]
    elif kind in (Kind.ARRAY, Kind.MAP):
        parts = [type_.elementType] if kind is Kind.ARRAY else [type_.keyType, type_.valueType]
        members = [_data_type(part, padded=padded) for part in parts]
        name = f"{type_.typeName()}<{', '.join(map(trees.type_name, members))}>"
    elif kind is Kind.STRUCT:
        members = [_data_type(field.dataType, padded=padded) for field in type_.fields]
        named = zip(map(write, map(trees.quoted, type_.names)), map(trees.type_name, members), strict=True)
        name = f"struct<{', '.join(map(': '.join, named))} >"
    return _named(kind, members, name)


def _named(kind: exp.DType, members: list[Tree], name: str) -> exp.DataType:
    found = exp.DataType(this=kind, expressions=members, kind=trees.verbatim(name))
    found.meta.update(named=trees.named_type(name))
    return found
