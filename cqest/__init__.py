"""Count and sample the answers of a SQL join in DuckDB without running it."""

from cqest.errors import CqestError, CqestWarning, LimitError, QueryError, UnsupportedError
from cqest.estimate import Estimate
from cqest.plan import Plan

__version__ = "0.1.0"

__all__ = ["CqestError", "CqestWarning", "Estimate", "LimitError", "Plan", "QueryError", "UnsupportedError"]
