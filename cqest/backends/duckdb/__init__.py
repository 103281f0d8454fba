"""All talk with DuckDB: from a `Query` to integer codes, and from sampled codes back to rows."""

from cqest.backends.duckdb.session import Session, open_session

__all__ = ["Session", "open_session"]
