"""The way out of every stage, for what cqest does not fully understand."""

from __future__ import annotations

from cqest.sql.trees import Tree


class Fallback(Exception):
    """The engine has to run this part in full. If a FROM item is the `culprit`, running just that will do."""

    def __init__(self, reason: str, culprit: Tree | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.culprit = culprit
