"""Decides which variables share their codes, and by which of DuckDB's equalities."""

from __future__ import annotations

from collections.abc import Sequence

from cqest.backends.duckdb import export
from cqest.backends.duckdb.ranking import Equality
from cqest.backends.duckdb.scans import ScanColumn
from cqest.backends.shared_codes import sharing_classes
from cqest.model.errors import UnsupportedError
from cqest.model.query import Query, Variable
from cqest.sql import trees


def share_codes(
    query: Query, columns: Sequence[Sequence[ScanColumn]], default_collation: str
) -> list[tuple[Equality, list[int]]]:
    """Classes of variables, given the columns of each. Collated ones share no more than they must."""

    def equality(members: list[int]) -> Equality:
        return _equality([query.variables[member] for member in members], default_collation)

    return sharing_classes(query, columns, equality, apart=Equality.COLLATED)


def _equality(variables: list[Variable], default_collation: str) -> Equality:
    type_ = variables[0].type
    verbatim = any(variable.verbatim for variable in variables)
    if export.fits_integers(type_, verbatim=verbatim):
        return Equality.INTEGERS
    collated = any(variable.collated for variable in variables)
    if export.holds_union(type_):
        if verbatim or collated or default_collation:
            raise UnsupportedError(
                f"{variables[0].name} has the type {trees.type_name(type_)}, and cqest cannot use a UNION "
                "value under a collation or in an expression across tables; use union_extract or union_tag"
            )
        return Equality.BYTES
    if collated:
        return Equality.COLLATED
    if type_.this in export.BYTE_LIKE and (verbatim or not default_collation):
        return Equality.BYTES
    if verbatim:
        return Equality.IDENTITY
    return Equality.COLLATED if default_collation else Equality.DUCKDB
