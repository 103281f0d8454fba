"""The Python variables that a statement may read as tables: the caller's, and none of cqest's."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

CALL = compile("__cqest_call__()", "<cqest>", "eval")
_OWN_PACKAGES = ("cqest", "contextlib")


@dataclass(frozen=True)
class Scope:
    module: dict[str, Any] = field(default_factory=dict)
    local: dict[str, Any] = field(default_factory=dict)

    def call(self, function: Callable[..., Any], *arguments: object, **options: object) -> Any:
        """DuckDB looks for tables in the nearest frame, so call it from one that has these variables."""
        self.local["__cqest_call__"] = partial(function, *arguments, **options)
        try:
            return eval(CALL, self.module, self.local)
        finally:
            del self.local["__cqest_call__"]


def callers_scope() -> Scope:
    """The variables of the code that called into cqest."""
    frame = sys._getframe(1)
    while frame.f_back and str(frame.f_globals.get("__name__")).partition(".")[0] in _OWN_PACKAGES:
        frame = frame.f_back
    local = frame.f_locals
    return Scope(frame.f_globals, {} if local is frame.f_globals else dict(local))
