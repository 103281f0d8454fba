"""A query as frozen data: what `sql/` makes of the text, and what a back end reads.

A query is a union of conjunctions. An *answer* of a conjunction is a value for each head variable
together with one row of each counted atom, such that the other variables can be given values that
satisfy all atoms and conditions. So:

- without DISTINCT every atom is counted, and every variable is in the head;
- with DISTINCT no atom is counted, and the head holds the output variables;
- a semi-join, or a DISTINCT subquery inside a plain query, mixes the two.

SQL and types are sqlglot trees, which are shared and never changed. They may hold `Query.parameters`.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    from sqlglot import exp

ROW = "cq_row"
"""The alias of every atom's source, so that the aliases of a self-join have equal trees."""

INPUT = "cq_v{}"
"""The column by which a `Predicate` reads a variable."""

FIELD = "cq_f{}"
"""The column by which an output reads a `Field`."""

KEYS, KEY = "cq_keys", "cq_k{}"
"""The table and the columns by which a `Padding` reads its keys."""

POSITION = "cq_c{}"
"""The columns of a source that are named by position."""

JOINED_VIEW = "a view with a join"
"""A `fallback` for which the engine has no choice of rows."""

TESTED = ", which can only be tested"
"""Ends the `fallback` of an atom whose filter compares each of its rows with each of another table's."""

Operator = Literal["<", "<=", "<>"]


@dataclass(frozen=True)
class Variable:
    """A value shared by the columns bound to it, all of which have the type `type`.

    Two values are the same when DISTINCT over the UNION ALL of those columns would merge them, so NULL
    is a value like any other. `collated` says that a collation may take part in this.

    A `verbatim` variable is an input of a `Predicate`: values that differ at all, such as 0.0 and -0.0,
    are kept apart. It is never collated, and it joins atoms or is compared or stands in a DISTINCT head
    only if equal values of its type are identical.
    """

    name: str
    type: exp.DataType
    collated: bool = False
    verbatim: bool = False


@dataclass(frozen=True)
class Binding:
    """An expression over `ROW` that gives a variable its value. Unless `nullable`, NULL drops the row."""

    variable: int
    value: exp.Expr
    nullable: bool = False


@dataclass(frozen=True)
class Padding:
    """A source that is `SELECT {outputs} FROM {the keys of another atom} {join}`, a LEFT JOIN of `table`.

    The first `keys` outputs are those keys, which `join` reads as `KEY` of `KEYS`. For each output, `columns`
    has the column of `table` that it equals where rows match, if there is one.
    """

    outputs: tuple[exp.Expr, ...]
    join: exp.Expr
    keys: int
    table: exp.Expr
    columns: tuple[str | None, ...]


@dataclass(frozen=True)
class Atom:
    """The rows of `SELECT ... FROM {source} WHERE {filter}`, with each variable bound at most once.

    `source` is a whole FROM item that ends in the alias `ROW`. `name` is the user's alias. `fallback`
    says why DuckDB has to run a part of the query in full, and is None for a plain scan. A view that
    `computes` some of its columns may fail on rows that the filter drops.

    A route may say how to read it. With a `cap`, the source is cut short, and is right only if it has no
    more rows than that. If `grouped`, equal rows are read once, with their number. If `late`, the columns
    that only outputs read may stay in the engine until rows are drawn.
    """

    name: str
    source: exp.Expr
    filter: exp.Expr | None
    bindings: tuple[Binding, ...]
    counted: bool
    fallback: str | None = None
    padding: Padding | None = None
    computes: bool = False
    cap: int | None = None
    grouped: bool = False
    late: bool = False

    @property
    def variables(self) -> tuple[int, ...]:
        return tuple(binding.variable for binding in self.bindings)

    @property
    def searches(self) -> bool:
        return self.fallback is not None and self.fallback.endswith(TESTED)


@dataclass(frozen=True)
class Comparison:
    """An order between two variables of one scalar type. `<>` takes NULL as a value."""

    left: int
    operator: Operator
    right: int
    text: str


@dataclass(frozen=True)
class Predicate:
    """Any other condition across atoms: `condition` must be true. It reads verbatim variables as `INPUT`.

    It is `narrowed` if it implies some of the comparisons, and most rows that pass those pass it too.
    """

    condition: exp.Expr
    variables: tuple[int, ...]
    text: str
    narrowed: bool = False


@dataclass(frozen=True)
class Absence:
    """Some of a conjunction's `absent` atoms, by index, whose join has no row that passes these conditions.

    Variables that the conjunction's own atoms do not bind belong to this absence alone.
    """

    atoms: tuple[int, ...]
    comparisons: tuple[Comparison, ...] = ()
    predicates: tuple[Predicate, ...] = ()


@dataclass(frozen=True)
class Field:
    """An expression over one atom's `ROW` that an output reads.

    It comes from the answer's row if the atom is counted. Otherwise `variable` is a head variable that
    the atom binds, and the value comes from a row of the atom with that variable's value.
    """

    atom: int
    value: exp.Expr
    type: exp.DataType
    variable: int | None = None


@dataclass(frozen=True)
class Conjunction:
    """One branch of a query. Variables are indices into `Query.variables`, and no two branches share one.

    `absent` holds negated atoms. Those that are in none of `absences` stand alone: none of their rows may
    match the variables, which `atoms` all bind.
    `outputs` has an expression for each result column, of the column's type, which reads `fields` as
    `FIELD`. Both are empty unless rows were asked for.

    Branches of one `group` are a UNION: none has a counted atom, their heads line up position by
    position with equal types (a variable may repeat), and equal answers count once. Groups add up.

    `reported` has the head variables that aggregates read or group by. They line up in all the branches.
    """

    atoms: tuple[Atom, ...]
    head: tuple[int, ...]
    absent: tuple[Atom, ...] = ()
    comparisons: tuple[Comparison, ...] = ()
    predicates: tuple[Predicate, ...] = ()
    fields: tuple[Field, ...] = ()
    outputs: tuple[exp.Expr, ...] = ()
    group: int = 0
    absences: tuple[Absence, ...] = ()
    reported: tuple[int, ...] = ()

    @property
    def all_absences(self) -> list[Absence]:
        """With one for each absent atom that stands alone."""
        together = {index for absence in self.absences for index in absence.atoms}
        alone = (Absence((index,)) for index in range(len(self.absent)) if index not in together)
        return [*alone, *self.absences]

    @property
    def all_comparisons(self) -> tuple[Comparison, ...]:
        return sum((absence.comparisons for absence in self.absences), self.comparisons)

    @property
    def all_predicates(self) -> tuple[Predicate, ...]:
        return sum((absence.predicates for absence in self.absences), self.predicates)

    @property
    def is_one_atom(self) -> bool:
        return len(self.atoms) == 1 and not (self.absent or self.comparisons or self.predicates)


@dataclass(frozen=True)
class Written:
    """A FROM item with a row for each answer, and the engine's joins for it, on their keys alone."""

    source: exp.Expr
    joins: Query


@dataclass(frozen=True)
class Query:
    """A whole query. Its count is `after_limit` of the number of answers.

    `counted` says in words what is counted. `columns` holds the name and type of each column of
    a sample; names may repeat. When rows were asked for, LIMIT and OFFSET are inside an atom instead.
    `decoded` has the places in `Conjunction.reported` whose values are wanted, and not only their codes.
    A count whose branches repeat its joins, as under an OR or a FULL JOIN, may also run as `written`.
    """

    variables: tuple[Variable, ...]
    branches: tuple[Conjunction, ...]
    counted: str
    columns: tuple[tuple[str, exp.DataType], ...] = ()
    limit: int | None = None
    offset: int = 0
    parameters: Mapping[str, object] = field(default_factory=dict)
    decoded: tuple[int, ...] = ()
    written: Written | None = None

    def after_limit(self, answers: int) -> int:
        rest = max(0, answers - self.offset)
        return rest if self.limit is None else min(self.limit, rest)

    @property
    def keeps_values(self) -> bool:
        """Whether the codes are not enough."""
        return bool(self.columns or self.decoded) or any(branch.all_predicates for branch in self.branches)

    @property
    def joins(self) -> bool:
        return any(len(branch.atoms + branch.absent) > 1 for branch in self.branches)
