"""DuckDB's SQL and types, as sqlglot trees."""

from __future__ import annotations

from typing import Any

from duckdb.sqltypes import DuckDBPyType
from sqlglot import exp
from sqlglot.dialects.duckdb import DuckDB
from sqlglot.errors import ErrorLevel, SqlglotError
from sqlglot.generator import Generator

from cqest.model.errors import QueryError
from cqest.sql import trees
from cqest.sql.trees import Tree

DIALECT = DuckDB()
DIALECT.INDEX_OFFSET = 0  # Otherwise a subscript is shifted by one wherever sqlglot can guess its type.

_KINDS = {kind.name.lower(): kind for kind in exp.DType} | {
    "integer": exp.DType.INT,
    "uinteger": exp.DType.UINT,
    "hugeint": exp.DType.INT128,
    "uhugeint": exp.DType.UINT128,
    "time with time zone": exp.DType.TIMETZ,
    "timestamp with time zone": exp.DType.TIMESTAMPTZ,
    "tuple": exp.DType.STRUCT,
}
_NESTED = frozenset({"list", "array", "map", "struct", "tuple", "union"})
_REMEMBERED_TYPES = 4096
_types: dict[str, exp.DataType] = {}


def write(tree: Tree) -> str:
    """sqlglot's base generator prints a tree as it stands; its DuckDB one rewrites it by guessed types."""
    return Generator(dialect=DIALECT, pretty=False, normalize_functions=False, comments=False).sql(tree)


def ascending(key: Tree) -> exp.Ordered:
    """A sort key that no setting changes. sqlglot would leave out NULLS LAST, as DuckDB's default."""
    return exp.Ordered(this=key, desc=False, with_fill=trees.verbatim("NULLS LAST"))


def printed(query: exp.Expr) -> str:
    """A user's own tree, which may come from any dialect, as sqlglot translates it for DuckDB."""
    try:
        return query.sql(dialect="duckdb", unsupported_level=ErrorLevel.RAISE)
    except SqlglotError as error:
        raise QueryError(f"sqlglot cannot write this expression for DuckDB: {error}") from None


def data_type(type_: DuckDBPyType) -> exp.DataType:
    """Types are equal if DuckDB gives them the same name, which `trees.cast` prints. Collations are lost.

    A nested type has its members' types in `expressions`, and a DECIMAL its precision and scale.
    A type that is another under a name of its own, as in an extension, is USERDEFINED.
    """
    name = str(type_)
    if (found := _types.get(name)) is None:
        if len(_types) > _REMEMBERED_TYPES:
            _types.clear()
        found = exp.DataType(this=_kind(type_, name), expressions=_members(type_), kind=trees.verbatim(name))
        found.meta.update(named=trees.named_type(name))
        _types[name] = found
    return found


def members(type_: DuckDBPyType) -> list[tuple[str, DuckDBPyType]]:
    """The names and types that a nested type is made of."""
    listed: list[tuple[str, Any]] = type_.children if type_.id in _NESTED else []
    return [(name, child) for name, child in listed[type_.id == "union" :] if isinstance(child, DuckDBPyType)]


def _kind(type_: DuckDBPyType, name: str) -> exp.DType:
    if name == "JSON":
        return exp.DType.JSON
    is_own_name = type_.id in _NESTED or name.strip('"').lower().startswith(type_.id)
    return _KINDS.get(type_.id, exp.DType.USERDEFINED) if is_own_name else exp.DType.USERDEFINED


def _members(type_: DuckDBPyType) -> list[Tree]:
    if type_.id == "decimal":
        digits: list[Any] = [value for _, value in type_.children]
        return [exp.DataTypeParam(this=trees.number(value)) for value in digits]
    return [data_type(member) for _, member in members(type_)]
