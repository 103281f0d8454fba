"""A query between binding and lowering: a list of blocks, each a join of tables under conditions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

from sqlglot import exp

from cqest.model.query import POSITION, ROW, Padding
from cqest.sql import trees
from cqest.sql.catalog import ColumnInfo
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.limits import MAX_TREE_DEPTH, check_depth
from cqest.sql.trees import Tree

EQUALITIES = (exp.EQ, exp.NullSafeEQ)
NULL_REJECTING = (exp.EQ, exp.NEQ, exp.LT, exp.LTE)
COMPARISONS = (*NULL_REJECTING, exp.NullSafeEQ, exp.NullSafeNEQ)
CAPTURED = "a subquery whose value is read under a CTE, which could hide its tables"

_MIRRORED = {exp.GT: exp.LT, exp.GTE: exp.LTE}
_OPERANDS: dict[type, tuple[str, ...]] = {exp.Between: ("this", "low", "high"), exp.Is: ("this",)}
_PLAIN = (exp.Identifier, exp.Literal)
_MAX_GROWTH = 2_000
_INTEGERS = frozenset(
    exp.DType[f"{sign}{size}INT"] for sign in ("", "U") for size in ("TINY", "SMALL", "", "BIG")
) | {exp.DType.INT128}


def is_integer(type_: exp.DataType) -> bool:
    return type_.this in _INTEGERS


def are_alike(*types: exp.DataType) -> bool:
    """Whether casting them to one type changes no comparison: they are the same, or all integers."""
    return all(type_ == types[0] for type_ in types) or all(map(is_integer, types))


class Table:
    """One use of a source, which becomes an atom. No other table of the query has its `alias`.

    If `renamed`, its columns are named by position, as theirs may repeat or depend on the alias.
    """

    def __init__(
        self, name: str, source: Tree, columns: Iterable[ColumnInfo], alias: str, *, renamed: bool
    ) -> None:
        self.name, self.source, self.alias, self.renamed = name, source, alias, renamed
        self.fallback: str | None = None
        self.computes = False
        self.padding: Padding | None = None
        self.columns = [
            Column(self, info, POSITION.format(index) if renamed else info.name)
            for index, info in enumerate(columns)
        ]
        self.computed: dict[Expr, Column] = {}

    def item(self, alias: str | None = None) -> Tree:
        names = [column.name for column in self.columns] if self.renamed else ()
        return trees.from_item(self.source, alias or self.alias, names)

    def atom_source(self) -> Tree:
        return trees.from_item(trees.select_all(self.item(ROW)), ROW) if self.renamed else self.item(ROW)


class Column:
    """A value of one table's row: stored under `name`, or computed as `value`."""

    def __init__(self, table: Table, info: ColumnInfo, name: str = "", value: Expr | None = None) -> None:
        self.table, self.info, self.name, self.value = table, info, name, value
        self.type = info.type

    @cached_property
    def expr(self) -> Expr:
        """A computed column is a `Var` around its value, which rules do not look into."""
        value = self.value
        leaf = (
            exp.Var(this=exp.Paren(this=value.tree)) if value else trees.column(self.name, self.table.alias)
        )
        leaf.meta["column"] = self
        return Expr(leaf)

    def over(self, alias: str) -> Tree:
        """Its value as a plain tree, with the table under `alias`."""
        return self.value.over(alias) if self.value else trees.column(self.name, alias)


@dataclass(frozen=True)
class Withheld:
    """Stands for a value that only the unflattened query has. Using it is a `Fallback`.

    An aggregate may use a value that is `equal` to it, if there is one.
    """

    reason: str
    culprit: Tree | None = None
    equal: Expr | None = None


Values = Mapping[Column, "Expr | Withheld"]


class Expr:
    """A bound expression: a tree whose columns are the leaves that `Column.expr` makes.

    `subqueries` has an entry for each part that reads tables: why that is more than a scan, or None.
    """

    def __init__(self, tree: Tree) -> None:
        self.tree = trees.unbracketed(tree)
        self.subqueries: list[str | None] = []
        found: dict[Column, None] = {}
        nodes = [self.tree]
        for node in nodes:
            if type(node) in _PLAIN:
                continue
            meta = node.meta
            if column := meta.get("column"):
                found[column] = None
                self.subqueries += column.value.subqueries if column.value else ()
                continue
            if "subquery" in meta:
                self.subqueries.append(meta["subquery"])
            nodes += trees.children(node)
        self.size: int = len(nodes) + sum(column.value.size for column in found if column.value)
        self.columns = list(found)
        self.tables = list(dict.fromkeys([column.table for column in found]))
        self.column: Column | None = self.tree.meta.get("column")
        if self.size > MAX_TREE_DEPTH:
            check_depth(self.tree)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Expr) and self.tree == other.tree

    def __hash__(self) -> int:
        return hash(self.tree)

    @property
    def is_padding(self) -> bool:
        """Whether it is the NULL that an outer join puts in place of a column."""
        return "padding" in self.tree.meta

    def spelled(self, spell: Callable[[Column], Tree | None]) -> Tree:
        """The tree with `spell(column)` for each column, unless that is None."""

        def leaf(node: Tree) -> Tree | None:
            column = None if type(node) in _PLAIN else node.meta.get("column")
            if column is None:
                return None
            value = spell(column)
            return node if value is None else value if _is_leaf(value) else exp.Paren(this=value)

        return trees.unbracketed(trees.rewritten(self.tree, leaf))

    def over(self, alias: str) -> Tree:
        return self.spelled(lambda column: column.over(alias))

    def unbound(self) -> Tree:
        """For a query that has the tables in its own FROM clause."""
        return self.spelled(lambda column: column.over(column.table.alias))

    def substitute(self, values: Values) -> Expr:
        used = {column: available(values[column]) for column in self.columns if column in values}
        if not used:
            return self
        if reading := {column for column, value in used.items() if value.subqueries}:
            scopes = [node for node in trees.nodes(self.tree) if node.args.get("with_")]
            if any(reading.intersection(Expr(scope).columns) for scope in scopes):
                raise Fallback(CAPTURED)
        new = Expr(self.spelled(lambda column: used[column].tree if column in used else None))
        if new.size > _MAX_GROWTH + 10 * self.size and not self.column:
            raise Fallback("an expression that grows too long when those under it are written out")
        return new


def _is_leaf(tree: Tree) -> bool:
    return type(tree) is exp.Column or "column" in tree.meta


def reading_tables(tree: Tree, fallback: str | None = None) -> Tree:
    """Marks a subquery, or a call that runs one. `fallback` says why that is more than a scan."""
    marked = trees.changed(tree)
    marked.meta["subquery"] = fallback
    return marked


def available(value: Expr | Withheld) -> Expr:
    if isinstance(value, Withheld):
        raise Fallback(value.reason, value.culprit)
    return value


def substituted(value: Expr | Withheld, values: Values) -> Expr | Withheld:
    return value.substitute(values) if isinstance(value, Expr) else value


@dataclass(frozen=True)
class Condition:
    """`expr` must be true, and says everything. A `sealed` OR may not be split into branches.

    If there is an `absent` block, the condition is that its tables have no rows that meet its conditions.
    A `narrowed` condition stands beside comparisons that it implies, and that are nearly as strict.
    """

    expr: Expr
    sealed: bool = False
    absent: Block | None = None
    narrowed: bool = False

    @cached_property
    def form(self) -> type:
        """The class of its operator. `>` shows as `<`, and `Is` means IS NULL."""
        tree = self.expr.tree
        kind = _MIRRORED.get(type(tree), type(tree))
        is_plain = (
            (kind is not exp.Is or (type(tree.expression) is exp.Null and not tree.args.get("negate")))
            and (kind is not exp.Between or not tree.args.get("symmetric"))
            and (kind not in COMPARISONS or not isinstance(tree.expression, exp.Any | exp.All))
        )
        return kind if is_plain and not self.sealed else exp.Condition

    @cached_property
    def operands(self) -> tuple[Expr, ...]:
        tree = self.expr.tree
        if self.form in COMPARISONS:
            sides = (Expr(tree.this), Expr(tree.expression))
            return sides[::-1] if type(tree) in _MIRRORED else sides
        return tuple(Expr(tree.args[name]) for name in _OPERANDS.get(self.form, ()))

    @cached_property
    def options(self) -> list[tuple[Condition, ...]]:
        """The alternatives of an OR."""
        return [tuple(conditions_in(option)) for option in trees.terms(self.expr.tree, exp.Or)]

    def substitute(self, values: Values) -> Condition:
        expr = self.expr.substitute(values) if values else self.expr
        if expr is self.expr:
            return self
        if self.absent is None:
            return replace(self, expr=expr)
        # An absent table may be in the enclosing block too, as another use.
        outer = {column: value for column, value in values.items() if column.table not in self.absent.tables}
        parts = tuple(part.substitute(outer) for part in self.absent.conditions)
        return replace(self, expr=expr, absent=Block(self.absent.tables, parts))


def conditions_in(tree: Tree) -> list[Condition]:
    return [Condition(Expr(term)) for term in trees.terms(tree)]


def comparison(left: Expr, form: type[exp.Binary], right: Expr) -> Condition:
    return Condition(Expr(trees.binary(left.tree, form, right.tree)))


def same_row(left: Block, right: Block) -> list[Condition]:
    pairs = zip(left.outputs, right.outputs, strict=True)
    return [comparison(available(mine), exp.NullSafeEQ, available(theirs)) for mine, theirs in pairs]


def all_of(conditions: Iterable[Condition]) -> Tree:
    return trees.all_of(condition.expr.tree for condition in conditions)


def sealed(conditions: Iterable[Condition]) -> tuple[Condition, ...]:
    """An OR that reads hidden tables must stay whole: its branches could all hold for one answer."""
    return tuple(replace(part, sealed=True) if part.form is exp.Or else part for part in conditions)


def first_fallback(exprs: Iterable[Expr], tables: Iterable[Table] = ()) -> str | None:
    reasons = [table.fallback for table in tables] + [reason for expr in exprs for reason in expr.subqueries]
    return next(filter(None, reasons), None)


@dataclass(frozen=True)
class Block:
    """Has one row for each distinct value of `keys` with each match of the tables that are not `hidden`.

    Blocks of one `group` are a UNION over their keys. `values` says what the columns of flattened FROM
    items have become. The `reported` columns, which aggregates read, do not change what the rows are.
    """

    tables: tuple[Table, ...]
    conditions: tuple[Condition, ...] = ()
    hidden: frozenset[Table] = frozenset()
    keys: tuple[Column, ...] = ()
    group: object | None = None
    values: Values = field(default_factory=dict)
    outputs: tuple[Expr | Withheld, ...] = ()
    reported: tuple[Column, ...] = ()

    def where(self, conditions: Iterable[Condition]) -> Block:
        added = tuple(condition.substitute(self.values) for condition in conditions)
        return replace(self, conditions=self.conditions + added) if added else self

    def times(self, other: Block) -> Block:
        return Block(
            self.tables + other.tables,
            self.conditions + other.conditions,
            self.hidden | other.hidden,
            self.keys + other.keys,
            values={**self.values, **other.values},
        )

    @property
    def is_one_scan(self) -> bool:
        return len(self.tables) == 1 and not any(condition.absent for condition in self.conditions)

    @property
    def fallback(self) -> str | None:
        return first_fallback((condition.expr for condition in self.conditions), self.tables)
