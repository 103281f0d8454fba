"""Writes a block in which no condition has an obstacle as a `Conjunction`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator

from sqlglot import exp

from cqest.model.query import (
    FIELD,
    INPUT,
    ROW,
    Absence,
    Atom,
    Binding,
    Comparison,
    Conjunction,
    Field,
    Operator,
    Predicate,
    Variable,
)
from cqest.sql import trees
from cqest.sql.blocks import NULL_REJECTING, Block, Column, Condition, Table, available, first_fallback
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import Conditions, Link, Unmatched, as_absence, only_tested
from cqest.sql.lowering.variables import Shared, Variables
from cqest.sql.syntax.limits import check_depth
from cqest.sql.trees import Tree

_OPERATORS: dict[type, Operator] = {exp.LT: "<", exp.LTE: "<=", exp.NEQ: "<>", exp.NullSafeNEQ: "<>"}

_Member = tuple[Shared, Column, bool]
"""A variable, a column that binds it, and whether a row may have NULL there."""


def write_conjunction(block: Block, group: int, variables: list[Variable], context: Context) -> Conjunction:
    """Appends the block's own variables to `variables`."""
    return _Writer(block, context).write(group, variables)


class _Join:
    """The tables of a block, or of an absence in it, with their variables. Those are not numbered yet."""

    def __init__(self, conditions: Conditions, context: Context) -> None:
        self.filters, self.variables = conditions.filters, Variables(conditions.equalities, context.catalog)
        sides = self.variables.compared([link for link, _ in conditions.orders])
        self.orders = [(*pair, *order) for pair, order in zip(sides, conditions.orders, strict=True)]
        self.predicates: list[tuple[Condition, dict[Column, Shared]]] = []
        self.matched: list[tuple[Shared, Link]] = []


class _Writer:
    def __init__(self, block: Block, context: Context) -> None:
        self.block, self.context = block, context
        conditions, unmatched = Conditions({table: [] for table in block.tables}), []
        self.searches: dict[Table, str] = {}
        for condition in block.conditions:
            tables = condition.expr.tables
            if not all(table in conditions.filters for table in tables):
                raise Fallback("a condition that reads a table from outside its query")
            absence = as_absence(condition, context)
            # The engine's own anti join on keys is as fast as any, and leaves fewer rows to read.
            if absence and (len(tables) > 1 or not absence.is_lookup):
                unmatched.append(absence)
                continue
            conditions.add(condition, context)
            if condition.absent and not absence:
                self.searches |= dict.fromkeys(tables, only_tested(condition.absent.conditions, context))
        self.own = _Join(conditions, context)
        self.absences = [self._absent_join(absence) for absence in unmatched]
        self._add_predicates(self.own, conditions)
        self.number: dict[Shared, int] = {}

    def _absent_join(self, absence: Unmatched) -> _Join:
        join, outer = _Join(absence.inner, self.context), self.own.variables
        for link in absence.equalities:
            shared = outer.typed(link.left, link.type) if link.is_transitive else None
            if shared is None or any(shared is other for other, _ in join.matched):  # None is bound twice.
                shared = outer.new([link.left], link.type)
                shared.collated = link.right.info.collated
            join.matched.append((shared, link))
        for link, condition in absence.orders:
            left, right = (self._variables(join, c).typed(c, link.type) for c in (link.left, link.right))
            if link.form in NULL_REJECTING:
                (left if link.left.table in join.filters else right).nullable = False
            join.orders.append((left, right, link, condition))
        self._add_predicates(join, absence.inner)
        return join

    def _add_predicates(self, join: _Join, conditions: Conditions) -> None:
        for condition in conditions.predicates:
            inputs = {
                column: self._variables(join, column).verbatim(column) for column in condition.expr.columns
            }
            join.predicates.append((condition, inputs))

    def _variables(self, join: _Join, column: Column) -> Variables:
        return (join if column.table in join.filters else self.own).variables

    def write(self, group: int, listed: list[Variable]) -> Conjunction:
        block, variables = self.block, self.own.variables
        keys = {
            key: variables.typed(key, key.type) if block.group else variables.of(key) for key in block.keys
        }
        reported = [variables.typed(column, column.type) for column in block.reported]
        outputs = [available(output) for output in block.outputs]
        read = list(dict.fromkeys(column for output in outputs for column in output.columns))
        fields = {column: trees.column(FIELD.format(index)) for index, column in enumerate(read)}

        names = iter(_unique_names(table for join in (self.own, *self.absences) for table in join.filters))
        atoms, absent, absences = self._atoms(self.own, names, listed, read), list[Atom](), []
        for join in self.absences:
            first = len(absent)
            absent += self._atoms(join, names, listed, [])
            if len(absent) > first + 1 or join.orders or join.predicates:
                absences.append(Absence(tuple(range(first, len(absent))), *self._checks(join)))
        head = [self.number[shared] for shared in (*map(keys.__getitem__, block.keys), *reported)]
        head += [binding.variable for atom in atoms if atom.counted for binding in atom.bindings]
        return Conjunction(
            tuple(atoms),
            tuple(head if block.group else dict.fromkeys(head)),
            tuple(absent),
            *self._checks(self.own),
            fields=tuple(self._field(column, keys) for column in read),
            outputs=tuple(output.spelled(fields.get) for output in outputs),
            group=group,
            absences=tuple(absences),
            reported=tuple(self.number[shared] for shared in reported),
        )

    def _atoms(
        self, join: _Join, names: Iterator[str], listed: list[Variable], read: list[Column]
    ) -> list[Atom]:
        """Numbers the join's variables, and appends them to `listed`."""
        name_of = dict(zip(join.filters, names, strict=False))
        members: dict[Table, list[_Member]] = {table: [] for table in join.filters}
        for shared, link in join.matched:
            members[link.right.table].append((shared, link.right, link.form is exp.NullSafeEQ))
        for shared in join.variables.all():
            self.number[shared] = len(listed)
            first = shared.columns[0]
            collated = shared.collated or any(column.info.collated for column in shared.columns)
            name = f"{name_of[first.table]}.{first.info.name}"
            listed.append(Variable(name, shared.type, collated, shared.verbatim))
            for column in shared.columns:
                members[column.table].append((shared, column, shared.nullable))
        return [self._atom(name_of[table], table, join, members[table], read) for table in join.filters]

    def _atom(self, name: str, table: Table, join: _Join, members: list[_Member], read: list[Column]) -> Atom:
        bindings: dict[Shared, Binding] = {}
        filters = join.filters[table]
        conditions = [expr.over(ROW) for expr in filters]
        for shared, column, nullable in members:
            value = _cast(column, shared.type)
            if shared in bindings:
                conditions.append(trees.binary(bindings[shared].value, exp.NullSafeEQ, value))
                conditions += [] if nullable else [trees.is_not_null(value)]
            else:
                bindings[shared] = Binding(self.number[shared], value, nullable)
        columns = [column for _, column, _ in members] + [column for column in read if column.table is table]
        source, where = table.atom_source(), trees.all_of(conditions) if conditions else None
        fallback = first_fallback([*filters, *(column.value for column in columns if column.value)], [table])
        if table.renamed or any(expr.subqueries for expr in filters):
            # What was put together around subqueries may be a form that the engine does not take.
            check_depth(scan := trees.select([trees.number(1)], [source], where))
            self.context.columns(scan, fallback or "a subquery that cannot be moved")
        fallback = fallback or (self.searches.get(table) if join is self.own else None)
        counted = join is self.own and table not in self.block.hidden
        return Atom(
            name, source, where, tuple(bindings.values()), counted, fallback, table.padding, table.computes
        )

    def _checks(self, join: _Join) -> tuple[tuple[Comparison, ...], tuple[Predicate, ...]]:
        comparisons = tuple(
            Comparison(
                self.number[left],
                _OPERATORS[link.form],
                self.number[right],
                self.context.in_words(condition.expr),
            )
            for left, right, link, condition in join.orders
        )
        return comparisons, tuple(self._predicate(*predicate) for predicate in join.predicates)

    def _predicate(self, condition: Condition, inputs: dict[Column, Shared]) -> Predicate:
        def spell(column: Column) -> Tree:
            value = trees.column(INPUT.format(self.number[inputs[column]]))
            return value if inputs[column].type == column.type else trees.cast(value, column.type)

        numbers = tuple(dict.fromkeys(self.number[shared] for shared in inputs.values()))
        return Predicate(
            condition.expr.spelled(spell), numbers, self.context.in_words(condition.expr), condition.narrowed
        )

    def _field(self, column: Column, keys: dict[Column, Shared]) -> Field:
        is_hidden = column.table in self.block.hidden
        if is_hidden and column not in keys:
            raise Fallback("an output that is not a function of the DISTINCT values")
        variable = self.number[keys[column]] if is_hidden else None
        return Field(self.block.tables.index(column.table), column.over(ROW), column.type, variable)


def _cast(column: Column, type_: exp.DataType) -> Tree:
    return column.over(ROW) if column.type == type_ else trees.cast(column.over(ROW), type_)


def _unique_names(tables: Iterable[Table]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for table in tables:
        name = table.name or "subquery"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names
