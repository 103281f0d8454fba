"""What translation needs to know of a database, and a record of what it was told."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from cqest.model.errors import QueryError

Parameters = Mapping[str, object]


class ColumnInfo(NamedTuple):
    """`collated` says that a collation, the default one included, takes part in comparing the column."""

    name: str
    type: str
    collated: bool


class View(NamedTuple):
    """`local` says that the view's own table names mean what they mean in a query."""

    database: str
    schema: str
    name: str
    definition: str
    local: bool


class Function(NamedTuple):
    """One overload. `definition` is the body of a macro."""

    name: str
    aggregate: bool
    volatile: bool
    builtin: bool
    definition: str | None


class Catalog(Protocol):
    """None of these reads a user's table."""

    def columns(self, sql: str, parameters: Parameters) -> tuple[ColumnInfo, ...]:
        """The columns of a query. Raises `QueryError` if it does not bind."""

    def integer(self, sql: str, parameters: Parameters) -> int | None:
        """The value of a constant expression, as a BIGINT."""

    def views(self) -> tuple[View, ...]:
        """The user's views, temporary ones first."""

    def functions(self) -> tuple[Function, ...]:
        """The aggregates, the volatile functions and the macros."""


Question = tuple[str, ...]


class Lookups:
    """Asks the catalog each question once. A translation holds for as long as its `answers` do."""

    def __init__(self, catalog: Catalog, parameters: Parameters) -> None:
        self.answers: dict[Question, Any] = {}
        self._catalog = catalog
        self._parameters = parameters

    def columns(self, sql: str) -> tuple[ColumnInfo, ...] | None:
        """None if the query does not bind."""
        return self._ask(("columns", sql))

    def integer(self, sql: str) -> int | None:
        return self._ask(("integer", sql))

    def views(self) -> tuple[View, ...]:
        return self._ask(("views",))

    def functions(self) -> tuple[Function, ...]:
        return self._ask(("functions",))

    def confirm(self, answers: Mapping[Question, Any]) -> bool:
        """Whether the catalog still gives these answers."""
        return all(self._ask(question) == answer for question, answer in answers.items())

    def _ask(self, question: Question) -> Any:
        if question not in self.answers:
            method, *sql = question
            arguments = [*sql, self._parameters] if sql else []
            try:
                self.answers[question] = getattr(self._catalog, method)(*arguments)
            except QueryError:
                if method != "columns":
                    raise
                self.answers[question] = None
        return self.answers[question]
