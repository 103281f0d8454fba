"""How to export the values of each DuckDB type to Arrow, so that they keep their equality or come back."""

from __future__ import annotations

from collections.abc import Sequence

from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp

from cqest.backends.duckdb.dialect import data_type, members, write
from cqest.sql import trees
from cqest.sql.trees import Tree

_T = exp.DType
INTEGER_LIKE = frozenset(
    {_T.TINYINT, _T.SMALLINT, _T.INT, _T.BIGINT, _T.UTINYINT, _T.USMALLINT, _T.UINT, _T.UBIGINT}
    | {_T.BOOLEAN, _T.DATE, _T.TIME, _T.TIME_NS, _T.TIMESTAMP, _T.TIMESTAMPTZ}
    | {_T.TIMESTAMP_S, _T.TIMESTAMP_MS, _T.TIMESTAMP_NS}
)
"""Arrow holds these as integers with DuckDB's order and equality."""

BYTE_LIKE = frozenset({_T.VARCHAR, _T.BLOB, _T.UUID, _T.DECIMAL})
"""Without a collation, Arrow hashes and sorts these as DuckDB does."""

FLOATS = frozenset({_T.FLOAT, _T.DOUBLE})
_MANY_SPELLINGS = FLOATS | {_T.INTERVAL, _T.VARIANT, _T.GEOMETRY, _T.USERDEFINED}
_INT64_DIGITS = 18

_CHANGED_BY_EXPORT = frozenset({"uhugeint", "interval", "time with time zone"})
# Arrow's form of these others does not cast back, or does not survive all of Arrow's kernels.
_AS_TEXT = _CHANGED_BY_EXPORT | {"hugeint", "bit", "bignum"}


def fits_integers(type_: exp.DataType, *, verbatim: bool) -> bool:
    """Whether an `IntegerColumn` can hold `as_key` of the type's values."""
    if type_.this is _T.DECIMAL:
        return int(type_.expressions[0].name) <= _INT64_DIGITS
    return type_.this in INTEGER_LIKE or type_.this is _T.ENUM or (type_.this in FLOATS and not verbatim)


def as_key(value: Tree, type_: exp.DataType) -> Tree:
    """What to export in place of `value`, when only its order and equality matter."""
    if type_.this is _T.ENUM:
        return trees.call("system.main.enum_code", value)
    if type_.this is _T.UUID:  # Arrow would get it as text, which is far slower to make.
        return trees.cast(value, trees.named_type("BLOB"))
    if holds_union(type_):
        sort_key = trees.call("create_sort_key", value, exp.Literal.string("ASC NULLS LAST"))
        return trees.case(trees.is_not_null(value), sort_key)
    return value


def has_many_spellings(type_: exp.DataType) -> bool:
    """Whether equal values might differ even without a collation, as 0.0 and -0.0 do."""
    return not _MANY_SPELLINGS.isdisjoint(_kinds(type_))


def has_one_equality(type_: exp.DataType) -> bool:
    """Whether DuckDB's joins, groups, sorts and hashes are known to agree on which values are equal."""
    return _kinds(type_).isdisjoint({_T.UNION, _T.VARIANT, _T.GEOMETRY, _T.USERDEFINED})


def holds_union(type_: exp.DataType) -> bool:
    """Arrow cannot tell a UNION whose member is NULL from NULL, so these are never read back from it."""
    return _T.UNION in _kinds(type_)


def leaves(type_: DuckDBPyType) -> set[str]:
    """The ids of the scalar types that `type_` is made of."""
    return {leaf for _, member in members(type_) for leaf in leaves(member)} or {type_.id}


def travels_as_text(type_: DuckDBPyType) -> bool:
    return not _AS_TEXT.isdisjoint(leaves(type_))


def may_change(type_: DuckDBPyType) -> bool:
    """Whether DuckDB's Arrow export turns some values of the type into others."""
    return not _CHANGED_BY_EXPORT.isdisjoint(leaves(type_))


def lossless(value: Tree, type_: DuckDBPyType) -> Tree:
    """`value` in a type that survives Arrow. A cast to `type_` gives it back."""
    return trees.cast(value, trees.named_type(_lossless_type(type_))) if travels_as_text(type_) else value


def restored(exported: Tree, type_: DuckDBPyType) -> Tree:
    return trees.cast(exported, data_type(type_))


def spelling(value: Tree) -> Tree:
    """An expression that tells apart values that are equal but not identical."""
    return trees.call("encode", trees.cast(value, trees.named_type("VARCHAR")))


def bucket(values: Sequence[Tree], buckets: int) -> Tree:
    """A hash of the values below `buckets`, a power of 2, in a type that DuckDB groups quickly."""
    low_bits = trees.binary(
        trees.call("system.main.hash", *values), exp.BitwiseAnd, trees.number(buckets - 1)
    )
    return trees.cast(low_bits, trees.named_type("UTINYINT" if buckets <= 256 else "USMALLINT"))


def _kinds(type_: exp.DataType) -> set[exp.DType]:
    inner = (member for member in type_.expressions if isinstance(member, exp.DataType))
    return {type_.this}.union(*map(_kinds, inner))


def _lossless_type(type_: DuckDBPyType) -> str:
    if type_.id in _AS_TEXT:
        return "VARCHAR"
    if not travels_as_text(type_):
        return str(type_)
    parts = [(name, _lossless_type(member)) for name, member in members(type_)]
    if type_.id == "list":
        return f"{parts[0][1]}[]"
    if type_.id == "array":
        return f"{parts[0][1]}[{dict(type_.children)['size']}]"
    if type_.id in ("map", "tuple"):
        return f"{type_.id}({', '.join(text for _, text in parts)})"
    return f"{type_.id}({', '.join(f'{write(trees.quoted(name))} {text}' for name, text in parts)})"
