"""Opens a session on whichever engine `conn` stands for."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any, TypeAlias

from cqest.backends import duckdb
from cqest.backends.duckdb.session import Connection as DuckDBConnection
from cqest.backends.session import Session
from cqest.runtime.control import Control

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from cqest.backends.aggregates import Aggregator
else:
    SparkSession = Any

Connection: TypeAlias = DuckDBConnection | SparkSession

_SPARK_MODULES = ("pyspark.sql.session", "pyspark.sql.connect.session")


def open_session(conn: Connection, control: Control) -> AbstractContextManager[Session]:
    if "pyspark" in sys.modules and _is_spark(conn):
        from cqest.backends.spark import session

        return nullcontext(session.Session(conn, control))
    return duckdb.open_session(conn, control)


def aggregator_of(session: Any) -> Aggregator:
    """Loaded on first use, so that counts need not wait for it."""
    if session.engine_name == "Spark":
        from cqest.backends.spark.aggregates import SparkAggregator

        return SparkAggregator(session)
    from cqest.backends.duckdb import aggregates

    return aggregates.Aggregator(session)


def _is_spark(conn: object) -> bool:
    """Whoever has a session has imported its class."""
    return any(
        name in sys.modules and isinstance(conn, sys.modules[name].SparkSession) for name in _SPARK_MODULES
    )
