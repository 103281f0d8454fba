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
    first: dict[int, Binding] = {}
    items, conditions = [], []
    for index, atom in atoms.items():
        read = [trees.aliased(f.value, FIELD.format(i)) for i, f in fields.items() if f.atom == index]
        item, matches = _matching(atom, f"a{index}", first, read)
        items.append(item)
        conditions += matches
    conditions += map(_condition, checks)
    for index, test in enumerate(tests):
        item, matches = _matching(test.atom, f"t{index}", dict(first), [])
        rows = trees.select(
            [trees.number(1)], [item], trees.all_of([*matches, *map(_condition, test.checks)])
        )
        conditions.append(trees.negation(exp.Exists(this=rows)) if test.negated else exp.Exists(this=rows))
    outputs = [*map(_variable, variables), *(trees.column(FIELD.format(i)) for i in fields)]
    return trees.select(outputs or [trees.number(1)], items, trees.all_of(conditions), limit=limit)


def variables_of(check: Check) -> tuple[int, ...]:
    return (check.left, check.right) if isinstance(check, Comparison) else check.variables


def _matching(atom: Atom, name: str, first: dict[int, Binding], read: list[Tree]) -> tuple[Tree, list[Tree]]:
    """A FROM item, and the conditions that join it. `first` gains the variables that are new."""
    outputs, conditions = [], []
    for binding in atom.bindings:
        own = value = _variable(binding.variable)
        if binding.variable in first:
            own = trees.column(f"{value.name}_{name}")
            nullable = binding.nullable and first[binding.variable].nullable
            conditions.append(trees.binary(value, exp.NullSafeEQ if nullable else exp.EQ, own))
        elif not binding.nullable:
            conditions.append(trees.is_not_null(value))
        first.setdefault(binding.variable, binding)
        outputs.append(trees.aliased(binding.value, own.name))
    rows = trees.select(outputs + read or [trees.number(1)], [atom.source], atom.filter)
    return trees.from_item(rows, f"cq_{name}"), conditions


def _variable(variable: int) -> exp.Column:
    return trees.column(INPUT.format(variable))


def _condition(check: Check) -> Tree:
    if isinstance(check, Predicate):
        return check.condition
    return trees.binary(_variable(check.left), _OPERATORS[check.operator], _variable(check.right))
