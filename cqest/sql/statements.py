"""Atoms and their conditions as one SELECT, for any engine."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from sqlglot import exp

from cqest.model.query import (
    FIELD,
    INPUT,
    KEY,
    KEYS,
    POSITION,
    ROW,
    Atom,
    Binding,
    Comparison,
    Field,
    Predicate,
)
from cqest.sql import trees
from cqest.sql.trees import Tree

Check = Comparison | Predicate

_OPERATORS = {"<": exp.LT, "<=": exp.LTE, "<>": exp.NullSafeNEQ}


@dataclass(frozen=True)
class Test:
    """Whether a row of `atom` matches the variables and passes `checks`; if `negated`, that none does."""

    atom: Atom
    checks: tuple[Check, ...] = ()
    negated: bool = False


@dataclass(frozen=True)
class _Item:
    """`SELECT {outputs} FROM {table} WHERE {filter}`, and the column that it has for each binding."""

    alias: str
    outputs: list[Tree]
    table: Tree
    filter: Tree | None
    columns: list[tuple[Binding, Tree]]

    @property
    def source(self) -> Tree:
        return trees.from_item(
            trees.select(self.outputs or [trees.number(1)], [self.table], self.filter), self.alias
        )


def joined_rows(
    atoms: Mapping[int, Atom],
    checks: Iterable[Check],
    tests: Iterable[Test],
    variables: Sequence[int],
    fields: Mapping[int, Field],
    limit: int | None,
) -> Tree:
    """The join's rows, with a column `INPUT` for each of `variables`, and `FIELD` for each of `fields`."""
    bound, items = set[int](), list[_Item]()
    for index, atom in atoms.items():
        read = [trees.aliased(f.value, FIELD.format(i)) for i, f in fields.items() if f.atom == index]
        item = _item(atom, f"a{index}", bound, list(read))
        for place, owner in enumerate(items if atom.padding else ()):
            if (both := _left_join(owner, atom, item)) is not None:
                items[place] = both
                break
        else:
            items.append(item)
    conditions = [*_matches([column for item in items for column in item.columns]), *map(_condition, checks)]
    for index, test in enumerate(tests):
        item = _item(test.atom, f"t{index}", set(bound), [])
        rows = trees.select(
            [trees.number(1)],
            [item.source],
            trees.all_of([*_matches(item.columns), *map(_condition, test.checks)]),
        )
        conditions.append(trees.negation(exp.Exists(this=rows)) if test.negated else exp.Exists(this=rows))
    outputs = [*map(_variable, variables), *(trees.column(FIELD.format(i)) for i in fields)]
    return trees.select(
        outputs or [trees.number(1)], [item.source for item in items], trees.all_of(conditions), limit=limit
    )


def variables_of(check: Check) -> tuple[int, ...]:
    return (check.left, check.right) if isinstance(check, Comparison) else check.variables


def _item(atom: Atom, name: str, bound: set[int], read: list[Tree]) -> _Item:
    """A binding's column is `INPUT` if its variable is new in `bound`."""
    names = [INPUT.format(v) + f"_{name}" * (v in bound) for v in atom.variables]
    bound.update(atom.variables)
    outputs = [*map(trees.aliased, (binding.value for binding in atom.bindings), names), *read]
    columns = list(zip(atom.bindings, map(trees.column, names), strict=True))
    return _Item(f"cq_{name}", outputs, atom.source, atom.filter, columns)


def _left_join(owner: _Item, atom: Atom, item: _Item) -> _Item | None:
    """Both as one LEFT JOIN, if `owner` has the padded atom's keys. That spares listing the distinct keys."""
    padding = atom.padding
    assert padding is not None
    own = {binding.variable: column for binding, column in owner.columns}
    values = {trees.stored_column(binding.value): own.get(binding.variable) for binding in atom.bindings}
    keys = [values.get(POSITION.format(place)) for place in range(padding.keys)]
    if any(key is None for key in keys):
        return None
    kept = [trees.column(output.alias) for output in owner.outputs]
    named = [trees.aliased(key, KEY.format(place)) for place, key in enumerate(keys)]
    left = trees.from_item(trees.select([*kept, *named], [owner.source]), KEYS)
    outputs = [trees.aliased(value, POSITION.format(place)) for place, value in enumerate(padding.outputs)]
    joined = trees.select([*outputs, *(trees.column(c.name, KEYS) for c in kept)], [left, padding.join])
    passed = [trees.aliased(trees.column(column.name, ROW), column.name) for column in kept]
    copies = {POSITION.format(place) for place in range(padding.keys)}
    columns = [pair for pair in item.columns if trees.stored_column(pair[0].value) not in copies]
    return replace(
        item,
        outputs=passed + item.outputs,
        table=trees.from_item(joined, ROW),
        columns=owner.columns + columns,
    )


def _matches(columns: Sequence[tuple[Binding, Tree]]) -> list[Tree]:
    """Equates each variable's columns. Tests for NULL that `=` implies would mislead the engine's planner."""
    strict = {binding.variable for binding, _ in columns if not binding.nullable}
    later = [(b.variable, column) for b, column in columns if column.name != INPUT.format(b.variable)]
    equal = [trees.binary(_variable(v), exp.EQ if v in strict else exp.NullSafeEQ, own) for v, own in later]
    return equal + [trees.is_not_null(_variable(v)) for v in sorted(strict.difference(v for v, _ in later))]


def _variable(variable: int) -> exp.Column:
    return trees.column(INPUT.format(variable))


def _condition(check: Check) -> Tree:
    if isinstance(check, Predicate):
        return check.condition
    return trees.binary(_variable(check.left), _OPERATORS[check.operator], _variable(check.right))
