"""Writes a prepared block as a `Conjunction`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable

from cqest.model.query import Atom, Binding, Comparison, Conjunction, Field, Operator, Predicate, Variable
from cqest.sql.blocks import Block, Column, Condition, Expr, Table, Unflattenable, available, first_fallback
from cqest.sql.context import Context
from cqest.sql.links import EQUALITIES, Link, as_absence, as_link
from cqest.sql.variables import Shared, Variables, is_transitive

_OPERATORS: dict[str, Operator] = {"<": "<", "<=": "<=", "<>": "<>", "differs": "<>"}


def build_conjunction(block: Block, group: int, variables: list[Variable], context: Context) -> Conjunction:
    """Appends the block's own variables to `variables`."""
    return _Builder(block, context).build(group, variables)


class _Builder:
    def __init__(self, block: Block, context: Context) -> None:
        self.block = block
        self.filters: dict[Table, list[Expr]] = {table: [] for table in block.tables}
        self.orders: list[tuple[Link, str]] = []
        self.absences: list[tuple[Table, list[Link], list[Condition]]] = []
        self.predicates: list[Condition] = []
        equalities = []
        for condition in block.conditions:
            tables = condition.expr.tables
            if not all(table in self.filters for table in tables):
                raise Unflattenable("a condition that reads a table from outside its query")
            if len(tables) < 2:
                self.filters[(tables or block.tables)[0]].append(condition.expr)
            elif (link := as_link(condition, context)) and link.form in EQUALITIES:
                equalities.append(link)
            elif link:
                self.orders.append((link, condition.text))
            elif condition.table and (absence := as_absence(condition, context)):
                self.absences.append((condition.table, *absence))
            else:
                self.predicates.append(condition)
        self.variables = Variables(equalities)
        self.number: dict[Shared, int] = {}

    def build(self, group: int, listed: list[Variable]) -> Conjunction:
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
            collated = shared.collated or any(column.collated for column in shared.columns)
            listed.append(
                Variable(f"{name_of[first.table]}.{first.label}", shared.type, collated, shared.verbatim)
            )
            for column in shared.columns:
                members[column.table].append((shared, column))

        fields, outputs = self._outputs(keys)
        read = [column for column, _ in fields]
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
                Comparison(self.number[left], _OPERATORS[link.form], self.number[right], text)
                for (left, right), (link, text) in zip(compared, self.orders, strict=True)
            ),
            predicates=tuple(map(self._predicate, self.predicates, inputs)),
            fields=tuple(field for _, field in fields),
            outputs=outputs,
            group=group,
        )

    def _matched(self, links: list[Link]) -> list[Shared]:
        """A variable for each equality of an absent table, which may bind none of them twice."""
        matched: list[Shared] = []
        for link in links:
            shared = self.variables.typed(link.left, link.type) if is_transitive(link) else None
            if shared is None or shared in matched:
                shared = self.variables.new([link.left], link.type)
                shared.collated = link.right.collated
            matched.append(shared)
        return matched

    def _atom(
        self, name: str, table: Table, members: list[tuple[Shared, Column]], read: list[Column]
    ) -> Atom:
        filters = [expr.render() for expr in self.filters[table]]
        bindings: dict[Shared, Binding] = {}
        for shared, column in members:
            sql = _cast(column, shared.type)
            if shared in bindings:
                filters.append(f"{bindings[shared].sql} IS NOT DISTINCT FROM {sql}")
                filters += [] if shared.nullable else [f"{sql} IS NOT NULL"]
            else:
                bindings[shared] = Binding(self.number[shared], sql, shared.nullable)
        columns = [column for _, column in members] + [column for column in read if column.table is table]
        fallback = first_fallback([*self.filters[table], Expr(tuple(columns))], [table])
        counted = table not in self.block.hidden
        return Atom(name, table.atom_source, _all(filters), tuple(bindings.values()), counted, fallback)

    def _absent(
        self, name: str, table: Table, links: list[Link], filters: list[Condition], matched: list[Shared]
    ) -> Atom:
        bindings = tuple(
            Binding(self.number[shared], _cast(link.right, shared.type), link.form == "same")
            for link, shared in zip(links, matched, strict=True)
        )
        exprs = [condition.expr for condition in filters]
        fallback = first_fallback([*exprs, Expr(tuple(link.right for link in links))], [table])
        return Atom(name, table.atom_source, _all([e.render() for e in exprs]), bindings, False, fallback)

    def _predicate(self, condition: Condition, inputs: dict[Column, Shared]) -> Predicate:
        def spell(column: Column) -> str:
            name = f"cq_v{self.number[inputs[column]]}"
            return name if inputs[column].type == column.type else f"(CAST({name} AS {column.type}))"

        numbers = tuple(dict.fromkeys(self.number[shared] for shared in inputs.values()))
        return Predicate(condition.expr.render(spell), numbers, condition.text)

    def _outputs(self, keys: dict[Column, Shared]) -> tuple[list[tuple[Column, Field]], tuple[str, ...]]:
        outputs = [available(output) for output in self.block.outputs]
        columns = list(dict.fromkeys(column for output in outputs for column in output.columns))
        atoms = {table: index for index, table in enumerate(self.block.tables)}
        fields = []
        for column in columns:
            is_hidden = column.table in self.block.hidden
            if is_hidden and column not in keys:
                raise Unflattenable("an output that is not a function of the DISTINCT values")
            variable = self.number[keys[column]] if is_hidden else None
            fields.append((column, Field(atoms[column.table], column.sql(), column.type, variable)))
        names = {column: f"cq_f{index}" for index, column in enumerate(columns)}
        return fields, tuple(output.render(names.__getitem__) for output in outputs)


def _cast(column: Column, type_: str) -> str:
    return column.sql() if column.type == type_ else f"CAST({column.sql()} AS {type_})"


def _all(filters: list[str]) -> str | None:
    distinct = list(dict.fromkeys(filters))
    return " AND ".join(f"({sql})" for sql in distinct) if len(distinct) > 1 else next(iter(distinct), None)


def _unique_names(tables: Iterable[Table]) -> list[str]:
    seen: Counter[str] = Counter()
    names = []
    for table in tables:
        name = table.name or "subquery"
        seen[name] += 1
        names.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return names
