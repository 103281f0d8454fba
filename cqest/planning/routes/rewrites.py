"""Rewrites that move work into the engine's scans. Each keeps the answers of the query, whatever the data."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from sqlglot import exp

from cqest.model.query import FIELD, INPUT, ROW, Absence, Atom, Binding, Conjunction, Query
from cqest.sql import trees
from cqest.sql.statements import Check, Test, joined_rows, variables_of


def fuse(branch: Conjunction, members: Collection[int], cap: int | None) -> Conjunction:
    """The branch with one atom, its last, for the join of `members` and all that only filters that join.

    The members are all counted or all not. The engine stops the join after `cap` + 1 rows.
    If the branch has `absences`, these must be its `whole_members`.
    """
    atoms = {index: branch.atoms[index] for index in sorted(members)}
    bound = {variable for atom in atoms.values() for variable in atom.variables}
    filters = semi_joined(branch, members)
    kept = [] if branch.absences else [atom for atom in branch.absent if not bound >= set(atom.variables)]
    tests = [*filters.values(), *(test for test in negations(branch) if test.atom not in kept)]
    inside = [check for check in checks_of(branch) if bound.issuperset(variables_of(check))]
    done = {id(check) for check in inside} | {id(check) for test in tests for check in test.checks}
    others = [index for index in range(len(branch.atoms)) if index not in atoms and index not in filters]
    rest = replace(
        branch,
        atoms=tuple(branch.atoms[index] for index in others),
        absent=tuple(kept),
        absences=(),
        comparisons=tuple(check for check in branch.comparisons if id(check) not in done),
        predicates=tuple(check for check in branch.predicates if id(check) not in done),
    )
    counted = next(iter(atoms.values())).counted
    needed = {variable for atom in rest.atoms + rest.absent for variable in atom.variables}
    needed.update(*map(variables_of, checks_of(rest)), branch.reported if counted else branch.head)
    exported = sorted(bound & needed)
    fields = {index: field for index, field in enumerate(branch.fields) if field.atom in atoms}
    rows = joined_rows(atoms, inside, tests, exported, fields, None if cap is None else cap + 1)
    name = "+".join(branch.atoms[index].name for index in sorted([*atoms, *filters]))
    # The join has dropped the NULLs that it should. Dropping more would hide that it reached the cap.
    bindings = tuple(Binding(v, trees.column(INPUT.format(v), ROW), nullable=True) for v in exported)
    return replace(
        rest,
        atoms=(*rest.atoms, Atom(name, trees.from_item(rows, ROW), None, bindings, counted, cap=cap)),
        head=tuple(variable for variable in branch.head if variable in needed or variable not in bound),
        fields=tuple(
            replace(field, atom=len(others), value=trees.column(FIELD.format(index), ROW))
            if index in fields
            else replace(field, atom=others.index(field.atom))
            for index, field in enumerate(branch.fields)
        ),
    )


def as_written(query: Query) -> Query:
    """One atom for a query that is `written`."""
    assert query.written is not None
    return replace(query, branches=(Conjunction((Atom("query", query.written.source, None, (), True),), ()),))


def whole_members(branch: Conjunction) -> Sequence[int] | None:
    """The atoms whose join, with the others as filters, is the whole branch."""
    members = [index for index, atom in enumerate(branch.atoms) if atom.counted] or range(len(branch.atoms))
    if any(len(absence.atoms) > 1 for absence in branch.absences):
        return None
    return members if len(members) + len(semi_joined(branch, members)) == len(branch.atoms) else None


def negations(branch: Conjunction) -> list[Test]:
    """A test for each absent atom. No absence may have several."""
    checks = {absence.atoms[0]: checks_of(absence) for absence in branch.absences}
    return [Test(atom, checks.get(index, ()), negated=True) for index, atom in enumerate(branch.absent)]


def semi_joined(branch: Conjunction, members: Collection[int]) -> dict[int, Test]:
    """The uncounted atoms that do no more than filter the join of `members`, if those are counted.

    Not one with a cap, as nothing would tell whether it was reached.
    """
    if not all(branch.atoms[index].counted for index in members):
        return {}
    bound = {variable for index in members for variable in branch.atoms[index].variables}
    negated = [v for absence in branch.absences for check in checks_of(absence) for v in variables_of(check)]
    found = {}
    for index, atom in enumerate(branch.atoms):
        if atom.counted or atom.cap is not None or any(field.atom == index for field in branch.fields):
            continue
        own = set(atom.variables) - bound
        others = branch.atoms[:index] + branch.atoms[index + 1 :] + branch.absent
        checks = tuple(check for check in checks_of(branch) if not own.isdisjoint(variables_of(check)))
        if own.isdisjoint(
            [*branch.head, *negated, *(v for other in others for v in other.variables)]
        ) and all((bound | own).issuperset(variables_of(check)) for check in checks):
            found[index] = Test(atom, checks)
    return found


def reduce_by(atom: Atom, other: Atom, variable: int) -> Atom:
    """The atom without the rows that have no partner in `other`. One of them drops NULL from `variable`."""
    value, partner = (next(b.value for b in a.bindings if b.variable == variable) for a in (atom, other))
    partners = exp.Subquery(this=trees.select([partner], [other.source], other.filter))
    has_partner = exp.In(this=trees.operand(value), query=partners)
    return replace(atom, filter=trees.all_of([*([atom.filter] if atom.filter else []), has_partner]))


def list_distinct(branch: Conjunction) -> Conjunction:
    """A branch of one uncounted atom, as a counted atom over its distinct rows.

    Equal values of the head must be identical, and the branch must be alone in its group.
    """
    (atom,) = branch.atoms
    fields = dict(enumerate(branch.fields))
    read = {field.value for field in branch.fields}
    unread = [b.variable for b in atom.bindings if b.variable in branch.head and b.value not in read]
    rows = trees.changed(joined_rows({0: atom}, (), (), unread, fields, None), distinct=exp.Distinct())
    return replace(
        branch,
        atoms=(
            replace(
                atom, source=trees.from_item(rows, ROW), filter=None, padding=None, bindings=(), counted=True
            ),
        ),
        head=(),
        fields=tuple(
            replace(field, value=trees.column(FIELD.format(index), ROW), variable=None)
            for index, field in fields.items()
        ),
    )


def checks_of(branch: Conjunction | Absence) -> tuple[Check, ...]:
    return (*branch.comparisons, *branch.predicates)
