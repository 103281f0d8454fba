"""All that translation knows of an engine: its dialect, its types, and what its names mean."""

from __future__ import annotations

from enum import Enum, Flag, auto
from typing import Any, NamedTuple, Protocol

from sqlglot import exp

from cqest.sql.trees import Tree

Path = tuple[str, ...]
"""The parts of a dotted name."""


class Statement(NamedTuple):
    """A query as the engine reads it.

    `tree` is in `syntax.normal_form`, and means what the text means. A part of it that sqlglot could not
    read is verbatim, and has in its `meta` the `calls` and the `names` of columns outside its subqueries.
    If `unread` gives a reason, the tree shows no more than what is aggregated; if `unsure`, it may be wrong.
    The other fields are from the engine's own parse, and cover the whole text. Their names are folded.
    """

    text: str
    tree: Tree
    unread: str
    unsure: bool
    calls: frozenset[str]
    names: frozenset[str]
    tables: tuple[Path, ...]
    ctes: frozenset[str]
    queries_in_strings: tuple[str, ...]
    has_unseeded_sample: bool
    has_column_patterns: bool


class ColumnInfo(NamedTuple):
    """`collated`: a collation, the default one included, takes part in comparing it.

    `exact`: equal values are identical, so any one stands for the others. `ordered`: cqest can order them.
    """

    name: str
    type: exp.DataType
    collated: bool
    exact: bool
    ordered: bool


class View(NamedTuple):
    """`home` is its schema, unless the table names in `query` mean what they mean outside it."""

    name: str
    query: str
    home: Path | None


class Relation(NamedTuple):
    """A table, a view, a file or a frame. `alias` is the name that it goes by without one."""

    source: Tree
    alias: str
    columns: tuple[ColumnInfo, ...]
    row_id: ColumnInfo | None = None
    view: View | None = None


class Effect(Flag):
    """What a function does besides map one row to one value."""

    NONE = 0
    AGGREGATES = auto()
    WINDOWS = auto()
    UNNESTS = auto()
    VOLATILE = auto()
    WRITES = auto()
    READS_NAMES = auto()
    """It names the fields of its result after the columns that it is given."""
    RUNS_TEXT = auto()
    USERS_MACRO = auto()
    CAPTURES = auto()
    """A macro that reads the names in its arguments, or whose subquery or lambda may take them as its own."""


class Function(NamedTuple):
    """All overloads of a name. `macros` has each body as a query; `places` the names that may qualify it."""

    effects: Effect
    macros: tuple[str, ...]
    places: frozenset[str]


class Term(NamedTuple):
    """A constant, or a column that stands for a value of a row."""

    tree: Tree
    type: exp.DataType


class Norm(Enum):
    """What a band bounds: a difference, its `abs`, a sum of squares with it in it, or the root of that."""

    NONE = auto()
    MAGNITUDE = auto()
    SQUARES = auto()
    LENGTH = auto()


class Band(NamedTuple):
    """`x - y` is at most `limit` if `is_upper`, and else at least that; or minus it, if `is_negated`.

    That follows from a written bound on `norm`, whose operands have the types `compared`. A difference of
    moments may have a `unit`: "epoch" for its seconds, or the plural of a part that `date_diff` counts.
    """

    x: Term
    y: Term
    unit: str
    limit: Term
    is_upper: bool
    is_negated: bool
    norm: Norm
    compared: tuple[exp.DataType, ...]


class Edge(NamedTuple):
    """In the band, `value` does not pass `limit`. If `is_exact`, they compare just as its two sides do."""

    value: Tree
    limit: Tree
    is_exact: bool


class Catalog(Protocol):
    """None of these reads a user's rows. SQL may hold the query's parameters."""

    def write(self, tree: Tree) -> str: ...

    def read(self, sql: str) -> Statement | None:
        """None unless `sql` is one query."""

    def embedded(self, sql: str) -> Tree:
        """The query as it was written, in a form that can stand in brackets."""

    def columns(self, sql: str) -> tuple[ColumnInfo, ...] | None:
        """None if the query does not bind."""

    def integer(self, sql: str) -> int | None:
        """The one value of a query of constants, as an integer."""

    def estimated_rows(self, sql: str) -> int: ...

    def relation(self, path: Path, home: Path | None) -> Relation | None:
        """What a name means, in a view from `home`. None if that is in doubt."""

    def views(self) -> tuple[View, ...]: ...

    def function(self, name: str) -> Function: ...

    def is_implicit(self, name: str) -> bool:
        """Whether a bare name may mean something that nothing declares, as `rowid` and `current_date` do."""

    def lists_merged_columns_first(self) -> bool:
        """Whether `*` starts with the columns that USING merges. Otherwise they keep their places."""

    def comparison_type(self, *values: ColumnInfo) -> exp.DataType | None:
        """The type in which the values are compared, or None if that is not certain."""

    def fingerprint(self, value: Tree) -> Tree:
        """A short value that is the same for two values of one type only if they are equal."""

    def band_edge(self, band: Band) -> Edge | None:
        """A value that reads only x, and a limit that reads only the rest. None if there are none."""

    def wider_integer(self, left: exp.DataType, right: exp.DataType) -> exp.DataType:
        """The smallest type that holds both. Casting to it changes no comparison."""


class RememberingCatalog:
    """Asks each question once. A translation holds for as long as its `answers` do."""

    _OF_THE_DIALECT_ALONE = frozenset(
        {"write", "fingerprint", "is_implicit", "lists_merged_columns_first", "wider_integer"}
    )

    def __init__(self, catalog: Catalog) -> None:
        self.answers: dict[tuple[Any, ...], Any] = {}
        self._catalog = catalog

    def __getattr__(self, method: str) -> Any:
        ask = getattr(self._catalog, method)

        def ask_once(*arguments: Any) -> Any:
            question = (method, *arguments)
            if question not in self.answers:
                self.answers[question] = ask(*arguments)
            return self.answers[question]

        setattr(self, method, ask if method in self._OF_THE_DIALECT_ALONE else ask_once)
        return getattr(self, method)

    def confirms(self, answers: dict[tuple[Any, ...], Any]) -> bool:
        return all(getattr(self, method)(*rest) == answer for (method, *rest), answer in answers.items())
