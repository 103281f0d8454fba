"""The failure after which any engine may still run the query as it is written."""

from __future__ import annotations

from cqest.model.errors import QueryError


class FailedOnData(QueryError):
    """An expression failed on some row, which may be no part of the join. No transaction was lost.

    Unless `explained`, the failure was caught by TRY, and the engine's message is not known.
    """

    explained = True

    @classmethod
    def caught(cls, part: str) -> FailedOnData:
        error = cls(f"DuckDB fails on some values in {part}; guard the expression with CASE, or use TRY_CAST")
        error.explained = False
        return error
