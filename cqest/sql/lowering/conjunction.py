"""Writes a block in which no condition has an obstacle as a `Conjunction`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from sqlglot import exp

from cqest.model.query import (
    FIELD,
    INPUT,
    ROW,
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
from cqest.sql.blocks import EQUALITIES, Block, Column, Condition, Expr, Table, available, first_fallback
from cqest.sql.context import Context
from cqest.sql.fallback import Fallback
from cqest.sql.links import Link, as_absence, as_link
from cqest.sql.lowering.variables import Shared, Variables
from cqest.sql.syntax.limits import check_depth
from cqest.sql.trees import Tree

_OPERATORS: dict[type, Operator] = {exp.LT: "<", exp.LTE: "<=", exp.NEQ: "<>", exp.NullSafeNEQ: "<>"}


def write_conjunction(block: Block, group: int, variables: list[Variable], context: Context) -> Conjunction:
    """Appends the block's own variables to `variables`."""
    return _Writer(block, context).write(group, variables)


class _Writer:
    def __init__(self, block: Block, context: Context) -> None:
        self.block, self.context = block, context
        self.filters: dict[Table, list[Expr]] = {table: [] for table in block.tables}
        self.orders: list[tuple[Link, Condition]] = []
        self.absences: list[tuple[Table, list[Link], list[Condition]]] = []
        self.predicates: list[Condition] = []
        equalities = []
        for condition in block.conditions:
            tables = condition.expr.tables
            if not all(table in self.filters for table in tables):
                raise Fallback("a condition that reads a table from outside its query")
            if len(tables) < 2:
                self.filters[(tables or block.tables)[0]].append(condition.expr)
            elif (link := as_link(condition, context)) and link.form in EQUALITIES:
                equalities.append(link)
            elif link:
                self.orders.append((link, condition))
            elif absence := as_absence(condition, context):
                self.absences.append(absence)
            else:
                self.predicates.append(condition)
        self.variables = Variables(equalities, context.catalog)
        self.number: dict[Shared, int] = {}

    def write(self, group: int, listed: list[Variable]) -> Conjunction:
        block, variables = self.block, self.variables
        compared = variables.compared([link for link, _ in self.orders])
        matched = [self._matched(links) for _, links, _ in self.absences]
        inputs = [{c: variables.verbatim(c) for c in condition.expr.columns} for condition in self.predicates]
        keys = {
            key: variables.typed(key, key.type) if block.group else variables.of(key) for key in block.keys
        }

        names = _unique_names([*block.tables, *(table for table, _, _ in self.absences)])
        name_of = dict(zip(block.tables, names, strict=False))
        members: dict[Table, list[tuple[Shared, Column]]] = {table: [] for table in block.tables}
        for shared in variables.all():
            self.number[shared] = len(listed)
            first = shared.columns[0]
            collated = shared.collated or any(column.info.collated for column in shared.columns)
            name = f"{name_of[first.table]}.{first.info.name}"
            listed.append(Variable(name, shared.type, collated, shared.verbatim))
            for column in shared.columns:
                members[column.table].append((shared, column))

        outputs = [available(output) for output in block.outputs]
        read = list(dict.fromkeys(column for output in outputs for column in output.columns))
        fields = {column: trees.column(FIELD.format(index)) for index, column in enumerate(read)}
        atoms = [self._atom(name_of[table], table, members[table], read) for table in block.tables]
        head = [self.number[keys[key]] for key in block.keys]
        head += [binding.variable for atom in atoms if atom.counted for binding in atom.bindings]
        return Conjunction(
            atoms=tuple(atoms),
            head=tuple(head if block.group else dict.fromkeys(head)),
            absent=tuple(
                self._absent(name, *absence, shared)
                for name, absence, shared in zip(names[len(atoms) :], self.absences, matched, strict=True)
            ),
            comparisons=tuple(
                Comparison(
                    self.number[left], _OPERATORS[link.form], self.number[right], self._text(condition)
                )
                for (left, right), (link, condition) in zip(compared, self.orders, strict=True)
            ),
            predicates=tuple(map(self._predicate, self.predicates, inputs)),
            fields=tuple(self._field(column, keys) for column in read),
            outputs=tuple(output.spelled(fields.get) for output in outputs),
            group=group,
        )

    def _matched(self, links: list[Link]) -> list[Shared]:
        """A variable for each equality of an absent table, which may bind none of them twice."""
        matched: list[Shared] = []
        for link in links:
            shared = self.variables.typed(link.left, link.type) if link.is_transitive else None
            if shared is None or shared in matched:
                shared = self.variables.new([link.left], link.type)
                shared.collated = link.right.info.collated
            matched.append(shared)
        return matched

    def _atom(
        self, name: str, table: Table, members: list[tuple[Shared, Column]], read: list[Column]
    ) -> Atom:
        bindings: dict[Shared, Binding] = {}
        repeats = []
        for shared, column in members:
            value = _cast(column, shared.type)
            if shared in bindings:
                repeats.append(trees.binary(bindings[shared].value, exp.NullSafeEQ, value))
                repeats += [] if shared.nullable else [trees.is_not_null(value)]
            else:
                bindings[shared] = Binding(self.number[shared], value, shared.nullable)
        columns = [column for _, column in members] + [column for column in read if column.table is table]
        return self._scan(name, table, self.filters[table], repeats, bindings.values(), columns)

    def _absent(
        self, name: str, table: Table, links: list[Link], filters: list[Condition], matched: list[Shared]
    ) -> Atom:
        bindings = [
            Binding(self.number[shared], _cast(link.right, shared.type), link.form is exp.NullSafeEQ)
            for link, shared in zip(links, matched, strict=True)
        ]
        return self._scan(
            name, table, [c.expr for c in filters], [], bindings, [link.right for link in links]
        )

    def _scan(
        self,
        name: str,
        table: Table,
        filters: list[Expr],
        repeats: list[Tree],
        bindings: Iterable[Binding],
        columns: list[Column],
    ) -> Atom:
        conditions = [expr.over(ROW) for expr in filters] + repeats
        source, where = table.atom_source(), trees.all_of(conditions) if conditions else None
        fallback = first_fallback([*filters, *(column.value for column in columns if column.value)], [table])
        if table.renamed or any(expr.subqueries for expr in filters):
            # What was put together around subqueries may be a form that the engine does not take.
            check_depth(scan := trees.select([trees.number(1)], [source], where))
            self.context.columns(scan, fallback or "a subquery that cannot be moved")
        counted = table in self.filters and table not in self.block.hidden
        return Atom(name, source, where, tuple(bindings), counted, fallback)

    def _predicate(self, condition: Condition, inputs: dict[Column, Shared]) -> Predicate:
        def spell(column: Column) -> Tree:
            value = trees.column(INPUT.format(self.number[inputs[column]]))
            return value if inputs[column].type == column.type else trees.cast(value, column.type)

        numbers = tuple(dict.fromkeys(self.number[shared] for shared in inputs.values()))
        return Predicate(condition.expr.spelled(spell), numbers, self._text(condition))

    def _field(self, column: Column, keys: dict[Column, Shared]) -> Field:
        is_hidden = column.table in self.block.hidden
        if is_hidden and column not in keys:
            raise Fallback("an output that is not a function of the DISTINCT values")
        variable = self.number[keys[column]] if is_hidden else None
        return Field(self.block.tables.index(column.table), column.over(ROW), column.type, variable)

    def _text(self, condition: Condition) -> str:
        named = condition.expr.spelled(lambda c: exp.Column(this=c.info.name, table=c.table.name))
        return self.context.catalog.write(named)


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
