"""One statement as a series of steps, which become its CTEs and subqueries."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import count

from sqlglot import exp

from cqest.backends.in_engine.interface import Dialect
from cqest.backends.in_engine.plan import Check, EnginePlan, Lookup, Relation
from cqest.backends.in_engine.weights import Weights
from cqest.model.query import FIELD, INPUT, Comparison
from cqest.sql import trees
from cqest.sql.trees import Tree

WEIGHT = "cq_weight"

_COMPARISONS: dict[str, type[exp.Binary]] = {"<": exp.LT, "<=": exp.LTE, "<>": exp.NullSafeNEQ}


def names(variables: Iterable[int]) -> list[str]:
    """The columns that hold the variables."""
    return [INPUT.format(variable) for variable in variables]


@dataclass(frozen=True)
class Step:
    """`table` is the FROM item that reads it."""

    name: str
    columns: tuple[str, ...]
    table: Tree

    def __getitem__(self, column: str) -> Tree:
        return trees.column(column, self.name)

    def take(self, columns: Iterable[str] | None = None) -> dict[str, Tree]:
        return {column: self[column] for column in (self.columns if columns is None else columns)}


class Statement:
    """The engine keeps a CTE that is read twice, so each use of a relation gets a `scan` of its own."""

    def __init__(self, plan: EnginePlan, dialect: Dialect, weights: Weights, draws: int = 0) -> None:
        self.plan, self.dialect, self.weights, self._draws = plan, dialect, weights, draws
        self._nullable = set(names(plan.nullable))
        self._names = (f"cq_step{number}" for number in count())
        self._ctes: list[exp.CTE] = []

    def finish(self, last: Step) -> Tree:
        return trees.changed(trees.select_all(last.table), with_=exp.With(expressions=self._ctes))

    def named(self, query: Tree, columns: Iterable[str], *, kept: bool = False) -> Step:
        """A CTE. One that is `kept` is computed once, and the optimizer moves no join into it."""
        name = exp.Identifier(this=next(self._names))
        self._ctes.append(exp.CTE(this=query, alias=exp.TableAlias(this=name), materialized=kept or None))
        return Step(name.name, tuple(columns), exp.Table(this=name))

    def select(
        self, columns: Mapping[str, Tree], *items: Tree, where: Tree | None = None, kept: bool = False
    ) -> Step:
        """A subquery unless `kept`, since an engine is slow to plan very many CTEs."""
        query = trees.select(_aliased(columns), items, where)
        if kept:
            return self.named(query, columns, kept=True)
        name = next(self._names)
        return Step(name, tuple(columns), trees.from_item(query, name))

    def draws(self, columns: Mapping[str, Tree], *items: Tree, where: Tree | None = None) -> Step:
        """At most a row for each draw. The LIMIT tells the optimizer, which then hashes the small side."""
        return self.named(
            trees.select(_aliased(columns), items, where, limit=self._draws), columns, kept=True
        )

    def group(
        self, rows: Step, keys: Iterable[str], aggregates: Mapping[str, Tree], also_by: Iterable[Tree] = ()
    ) -> Step:
        """No row comes of no rows, even without keys."""
        by = rows.take(keys)
        query = trees.select(_aliased(by | dict(aggregates)), [rows.table], group=[*by.values(), *also_by])
        if not by:
            some = trees.binary(trees.count_rows(), exp.GT, trees.number(0))
            query = trees.changed(query, having=exp.Having(this=some))
        return self.named(query, [*by, *aggregates])

    def distinct(self, rows: Step, keys: Iterable[str]) -> Step:
        return self.group(rows, keys, {WEIGHT: self.weights.number(1)})

    def total(self, rows: Step) -> Tree:
        return self.weights.capped(self.dialect.total(rows[WEIGHT]))

    def join(self, left: Step, right: Step, key: Iterable[str], *more: Tree, kind: str = "INNER") -> exp.Join:
        equal = (
            trees.binary(left[name], exp.NullSafeEQ if name in self._nullable else exp.EQ, right[name])
            for name in key
        )
        return exp.Join(this=right.table, kind=kind, on=trees.all_of([*equal, *more]))

    def matching(self, rows: Step, others: Step, key: Sequence[str]) -> Step:
        """The rows whose key is among those of `others`."""
        return self.select(
            rows.take(), rows.table, self.join(rows, self.distinct(others, key), key, kind="SEMI")
        )

    def scan(self, relation: Relation, *, fields: bool = False) -> Step:
        """The relation's rows, repeats included, each with the weight 1."""
        atom = relation.atom
        read = {FIELD.format(i): self.plan.branch.fields[i] for i in relation.fields if fields}
        own = {name: self.dialect.packed(field.value, field.type) for name, field in read.items()}
        values = {INPUT.format(binding.variable): binding.value for binding in atom.bindings}
        rows = self.select({**values, **own, WEIGHT: self.weights.number(1)}, atom.source, where=atom.filter)
        required = names(binding.variable for binding in atom.bindings if not binding.nullable)
        present = trees.all_of(trees.is_not_null(rows[name]) for name in required)
        rows = self.checked(self.select(rows.take(), rows.table, where=present), relation.checks)
        return self.select(rows.take([*names(relation.variables), *own, WEIGHT]), rows.table)

    def checked(self, rows: Step, checks: Sequence[Check]) -> Step:
        joins, conditions = [], []
        for check in checks:
            if isinstance(check, Lookup):
                key = names(check.relation.variables)
                found = self.distinct(self.scan(check.relation), key)
                joins.append(self.join(rows, found, key, kind="SEMI" if check.present else "ANTI"))
            elif isinstance(check, Comparison):
                left, right = names((check.left, check.right))
                conditions.append(trees.binary(rows[left], _COMPARISONS[check.operator], rows[right]))
            else:
                conditions.append(check.condition)
        return (
            self.select(rows.take(), rows.table, *joins, where=trees.all_of(conditions)) if checks else rows
        )

    def bucket(self, rows: Step, columns: Sequence[str], buckets: int) -> Tree:
        """A number below `buckets` that depends on the values alone."""
        if buckets == 1 or not columns:
            return trees.cast(trees.number(0), self.dialect.integer_type(wide=False))
        hashed = self.dialect.hashed([rows[column] for column in columns])
        return trees.cast(
            trees.binary(hashed, exp.Mod, trees.number(buckets)), self.dialect.integer_type(wide=False)
        )


def _aliased(columns: Mapping[str, Tree]) -> list[Tree]:
    return [trees.aliased(value, name) for name, value in columns.items()]
