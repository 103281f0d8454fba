"""All talk with DuckDB: from a `Query` to integer codes, and from sampled codes back to rows."""

from cqest.database.guest import FailedOnData
from cqest.database.loading import Loaded
from cqest.database.session import Session, open_session

__all__ = ["FailedOnData", "Loaded", "Session", "open_session"]
