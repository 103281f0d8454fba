"""The errors that cqest raises for a user's query, and its one warning."""

import inspect
import warnings


class CqestError(Exception):
    """The base of cqest's errors. It is itself raised for a connection that cannot be used.

    Examples:
        >>> import cqest
        >>> try:
        ...     cqest.estimate_cardinality("FROM nowhere")
        ... except cqest.CqestError as error:
        ...     print(type(error).__name__)
        QueryError
    """


class QueryError(CqestError):
    """The text is not one valid, read-only query, or the engine fails on it.

    Examples:
        >>> import cqest
        >>> try:
        ...     cqest.estimate_cardinality("SELECT 1; SELECT 2")
        ... except cqest.QueryError as error:
        ...     print(error)
        expected one query, but the text holds 2 statements
    """


class UnsupportedError(CqestError):
    """The query is valid, but has no well-defined count or sample here.

    Examples:
        >>> import cqest
        >>> try:
        ...     cqest.estimate_cardinality("FROM range(9) WHERE random() < 0.5")
        ... except cqest.UnsupportedError as error:
        ...     print(error)
        the query has no fixed answer, because of the volatile function random(); ...
    """


class LimitError(CqestError):
    """The work does not fit the time, the memory or a stated size limit.

    Examples:
        >>> import cqest
        >>> try:
        ...     cqest.hypertree.decompose("R(x, y), S(y, z), T(z, x)", max_width=1)
        ... except cqest.LimitError as error:
        ...     print(error)
        max_width=1 is too small: the least width is 2
    """


class WrongGuess(Exception):
    """A route has met more work than its hints suggested, and the next takes over. No user sees this."""


class CqestWarning(UserWarning):
    """A result is valid but weaker than was asked for: a wide interval, or almost uniform samples.

    Examples:
        To have an exception instead of such a result:

        >>> import warnings, cqest
        >>> with warnings.catch_warnings(action="error", category=cqest.CqestWarning):
        ...     cqest.estimate_cardinality("FROM range(9)").converged
        True
    """


def warn(message: str) -> None:
    """Give a `CqestWarning` at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "cqest":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CqestWarning, stacklevel=level)
