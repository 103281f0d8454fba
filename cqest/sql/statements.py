"""Atoms and their conditions as one SELECT, for any engine."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from sqlglot import exp

from cqest.model.query import FIELD, INPUT, Atom, Binding, Comparison, Field, Predicate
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


def joined_rows(
    atoms: Mapping[int, Atom],
    checks: Iterable[Check],
    tests: Iterable[Test],
    variables: Sequence[int],
    fields: Mapping[int, Field],
    limit: int | None,
) -> Tree:
    """The join's rows, with a column `INPUT` for each of `variables`, and `FIELD` for each of `fields`."""
    bound, items, columns = set[int](), [], []
    for index, atom in atoms.items():
        read = [trees.aliased(f.value, FIELD.format(i)) for i, f in fields.items() if f.atom == index]
        item, own = _item(atom, f"a{index}", bound, list(read))
        items.append(item)
        columns += own
    conditions = [*_matches(columns), *map(_condition, checks)]
    for index, test in enumerate(tests):
        item, own = _item(test.atom, f"t{index}", set(bound), [])
        rows = trees.select(
            [trees.number(1)], [item], trees.all_of([*_matches(own), *map(_condition, test.checks)])
        )
        conditions.append(trees.negation(exp.Exists(this=rows)) if test.negated else exp.Exists(this=rows))
    outputs = [*map(_variable, variables), *(trees.column(FIELD.format(i)) for i in fields)]
    return trees.select(outputs or [trees.number(1)], items, trees.all_of(conditions), limit=limit)


def variables_of(check: Check) -> tuple[int, ...]:
    return (check.left, check.right) if isinstance(check, Comparison) else check.variables


def _item(
    atom: Atom, name: str, bound: set[int], read: list[Tree]
) -> tuple[Tree, list[tuple[Binding, Tree]]]:
    """A FROM item, and each binding's column. That is `INPUT` for a variable that is new in `bound`."""
    names = [INPUT.format(v) + f"_{name}" * (v in bound) for v in atom.variables]
    bound.update(atom.variables)
    outputs = [*map(trees.aliased, (binding.value for binding in atom.bindings), names), *read]
    rows = trees.select(outputs or [trees.number(1)], [atom.source], atom.filter)
    return trees.from_item(rows, f"cq_{name}"), list(
        zip(atom.bindings, map(trees.column, names), strict=True)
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
