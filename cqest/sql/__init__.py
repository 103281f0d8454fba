"""Turns SQL text into a `cqest.model.query.Query`. It knows DuckDB only through a `Catalog`.

`translation` is the driver. A query is flattened from the inside out into `blocks`, by one pass a file;
a pass that cannot keep the meaning raises `Unflattenable`, and the nearest enclosing piece that can stand
alone becomes an atom which DuckDB evaluates from the user's own text.
"""

from cqest.sql.catalog import Catalog
from cqest.sql.limits import check_limits
from cqest.sql.top_level_join import translate_joins
from cqest.sql.translation import translate

__all__ = ["Catalog", "check_limits", "translate", "translate_joins"]
