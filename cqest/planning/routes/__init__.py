"""Who does which part of a query: the engine, in its scans, or cqest's kernels. It precedes loading."""

from cqest.planning.routes.choose import Route, as_whole_joins, routes

__all__ = ["Route", "as_whole_joins", "routes"]
