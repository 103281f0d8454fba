"""The errors that cqest raises for a user's query, and its one warning."""

import inspect
import warnings


class CqestError(Exception):
    """The base of cqest's errors."""


class QueryError(CqestError):
    """The text is not one valid, read-only query."""


class UnsupportedError(CqestError):
    """The query is valid, but has no well-defined count or sample here."""


class LimitError(CqestError):
    """The work does not fit the time, the memory or a stated size limit."""


class WrongGuess(Exception):
    """A route has met more work than its hints suggested, and the next takes over. No user sees this."""


class CqestWarning(UserWarning):
    """A result is valid but weaker than was asked for: a wide interval, or almost uniform samples."""


def warn(message: str) -> None:
    """Give a `CqestWarning` at the user's own line."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "cqest":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CqestWarning, stacklevel=level)
