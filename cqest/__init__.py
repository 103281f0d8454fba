"""Count and sample the answers of a SQL join in DuckDB without running it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cqest.display import table as _renderers  # noqa: F401 - importing them registers them.
from cqest.model.aggregates import Aggregates
from cqest.model.errors import CqestError, CqestWarning, LimitError, QueryError, UnsupportedError
from cqest.model.estimate import Estimate
from cqest.model.plan import Plan

if TYPE_CHECKING:
    from cqest.api.aggregates import estimate_aggregates
    from cqest.api.index import Index
    from cqest.api.prepared import PreparedQuery
    from cqest.api.queries import estimate_cardinality, explain, prepare, sample_answers
    from cqest.api.subplans import estimate_subplans
    from cqest.integrations.sql_functions import register

__version__ = "0.2.0"

__all__ = [
    "Aggregates",
    "CqestError",
    "CqestWarning",
    "Estimate",
    "Index",
    "LimitError",
    "Plan",
    "PreparedQuery",
    "QueryError",
    "UnsupportedError",
    "estimate_aggregates",
    "estimate_cardinality",
    "estimate_subplans",
    "explain",
    "prepare",
    "register",
    "sample_answers",
]

_HOMES = {
    "Index": "cqest.api.index",
    "register": "cqest.integrations.sql_functions",
    "estimate_aggregates": "cqest.api.aggregates",
    "estimate_subplans": "cqest.api.subplans",
}


def __getattr__(name: str) -> Any:
    """Load DuckDB, sqlglot and numba on first use, which keeps `import cqest` quick."""
    if name in ("automata", "hypertree", "integrations"):
        return import_module(f"cqest.{name}")
    if name not in __all__:
        raise AttributeError(f"module 'cqest' has no attribute {name!r}")
    globals()[name] = getattr(import_module(_HOMES.get(name, "cqest.api.queries")), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
