"""A statement that failed while it ran, in cqest's terms."""

from __future__ import annotations

import duckdb

from cqest.backends.duckdb.client import TRANSACTION_ID, Client
from cqest.backends.failures import FailedOnData
from cqest.model.errors import CqestError, LimitError, QueryError
from cqest.runtime.control import OutOfTime

_DATA_ERRORS = ("Conversion Error", "Out of Range Error", "Invalid Input Error", "Not implemented Error")


def aftermath_of(client: Client) -> str:
    """What to add to the message of a failed statement."""
    try:
        client.constant_rows(TRANSACTION_ID)
    except (duckdb.ConnectionException, duckdb.ResourceInUseException):
        pass
    except duckdb.Error:
        return "\nDuckDB has aborted your open transaction, as it does on any error in a running query."
    return ""


def translated(error: BaseException, part: str, aftermath: str = "") -> BaseException:
    """DuckDB's error in cqest's terms. Errors in a stream lose their class, so this goes by their text."""
    if is_interruption(error):
        if isinstance(error, RuntimeError):
            return KeyboardInterrupt()
        return OutOfTime(f"DuckDB was stopped during {part}: {error}{aftermath}")
    if isinstance(error, MemoryError) or str(error).startswith("Out of Memory Error"):
        return LimitError(f"{part} does not fit in memory: {error}{aftermath}")
    if isinstance(error, duckdb.ConnectionException | duckdb.ResourceInUseException):
        return CqestError(f"the connection is needed for {part}, and cannot run a query now: {error}")
    kind = FailedOnData if str(error).startswith(_DATA_ERRORS) and not aftermath else QueryError
    return kind(f"DuckDB failed on {part}: {error}{aftermath}")


def is_interruption(error: BaseException) -> bool:
    return str(error).startswith(("Query interrupted", "INTERRUPT Error"))
