"""Chooses the joins that the engine runs itself: those that look many-to-one from their largest table."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.model.hints import Key
from cqest.model.query import Atom, Conjunction
from cqest.planning.routes.rewrites import checks_of, negations, semi_joined, whole_members
from cqest.planning.routes.sizes import Sizes, column_of, unpadded
from cqest.sql.statements import Check, variables_of

_NOISE = 1.4
"""A measured degree below this is taken for 1."""

_SKEW = 2
"""Where values must repeat, their degree is seldom less than this many times their mean."""

_SPARSEST_KEY = 8
_MOST_UNKNOWN = 2
_MOST_KEPT = 1 / 4
_MOST_GROWTH = 4


@dataclass(frozen=True)
class Part:
    """Atoms for the engine to join, largest first. `rows` is a guess, and past `cap` the guess is wrong."""

    names: tuple[str, ...]
    rows: float
    cap: int


@dataclass(frozen=True)
class _Lookup:
    """An atom that is joined on `key`, which the atoms before it bind. `least` bounds its mean degree."""

    index: int
    key: frozenset[int]
    least: float


def engine_parts(branch: Conjunction, sizes: Sizes, row_work: float) -> list[Part]:
    """The whole branch if that is cheap, and else parts of it. The kernels would spend `row_work` a row."""
    if len(branch.atoms + branch.absent) < 2 or not _may_join(branch, sizes):
        return []
    if any(atom.padding for atom in branch.atoms):  # The engine joins its rows for the kernels too.
        row_work = costs.INDEX_ROW_WORK
    if (members := whole_members(branch)) is not None:
        # The kernels sum dense integers faster than the engine joins them, unless it can skip most rows.
        found = [_whole(branch, members, sizes, row_work, must_skip=row_work == costs.SUM_ROW_WORK)]
    elif not branch.absences:
        found = [
            _whole(side, range(len(side.atoms)), sizes, row_work, must_skip=True) for side in _sides(branch)
        ]
    else:
        found = []
    return list(filter(None, found if any(found) or branch.absences else [_star(branch, sizes)]))


def are_lookups(sizes: Sizes) -> bool:
    """Whether no branch of a large query seems to multiply its rows. With no cap, each must have hints."""
    branches = [list(map(unpadded, branch.atoms)) for branch in sizes.query.branches]
    every = [atom for atoms in branches for atom in atoms]
    if not all(map(sizes.is_known, every)) or sizes.scanned_rows(every) < costs.ROUTED_ROWS:
        return False
    looked_up: list[list[Key]] = []
    for atoms in branches:
        root = max(range(len(atoms)), key=lambda index: sizes.rows(atoms[index]))
        lookups = list(_lookups(atoms, root, range(len(atoms)), sizes))
        if math.prod(lookup.least for lookup in lookups) > _MOST_GROWTH:
            return False
        if not all(_is_measurable(atoms[lookup.index], lookup, sizes) for lookup in lookups):
            return False
        looked_up.append([sizes.key(atoms[lookup.index], lookup.key) for lookup in lookups])
    sizes.hints.spreads([key for keys in looked_up for key in keys])  # In one statement.
    degrees = ([spread.degree for spread in sizes.hints.spreads(keys)] for keys in looked_up)
    return all(math.prod(degree for degree in own if degree > _NOISE) <= _MOST_GROWTH for own in degrees)


def _sides(branch: Conjunction) -> Iterator[Conjunction]:
    """The connected joins of counted atoms, and those of others, as in a DISTINCT subquery."""
    waiting = list(branch.atoms)
    while waiting:
        atoms = [waiting.pop(0)]
        for atom in atoms:
            joined = [a for a in waiting if a.counted == atom.counted and {*a.variables} & {*atom.variables}]
            atoms += joined
            waiting = [other for other in waiting if other not in joined]
        if len(atoms) < 2 or _only_share_computed_keys(atoms, branch):
            continue
        if not any(test.checks for test in semi_joined(branch, [*map(branch.atoms.index, atoms)]).values()):
            yield replace(branch, atoms=tuple(atoms), absent=(), fields=())


def _only_share_computed_keys(side: Sequence[Atom], branch: Conjunction) -> bool:
    """Such keys have no hints. If other atoms have them too, it is those that are likely to select."""
    outside = {variable for atom in branch.atoms if atom not in side for variable in atom.variables}
    keys = [b for atom in side for b in atom.bindings if sum(b.variable in a.variables for a in side) > 1]
    return all(key.variable in outside and not column_of(key) for key in keys)


def _may_join(branch: Conjunction, sizes: Sizes) -> bool:
    """In the user's transaction, only if nothing is computed that might fail."""
    values = [binding.value for atom in branch.atoms + branch.absent for binding in atom.bindings]
    values += [field.value for field in branch.fields]
    return not sizes.may_fail([*values, *(predicate.condition for predicate in branch.all_predicates)])


def _whole(
    branch: Conjunction, members: Sequence[int], sizes: Sizes, row_work: float, *, must_skip: bool
) -> Part | None:
    """A wrong guess may cost about as much as the kernels would. If `must_skip`, most rows must drop out."""
    # A semi-join or an anti-join looks at each pair of rows only if it has a condition.
    negated = [test for test in negations(branch) if test.checks]
    atoms = (*map(unpadded, branch.atoms), *(test.atom for test in negated))
    tested = [index for index, test in semi_joined(branch, members).items() if test.checks]
    tested += range(len(branch.atoms), len(atoms))
    root = max(members, key=lambda index: sizes.rows(atoms[index]))
    lookups, likely = [], 1.0
    for lookup in _lookups(atoms, root, [*members, *tested], sizes):
        lookups.append(lookup)
        likely *= _SKEW * lookup.least if lookup.least > _NOISE else 1
        if likely > row_work * len(atoms):
            return None
    unknown = [lookup for lookup in lookups if not _is_measurable(atoms[lookup.index], lookup, sizes)]
    checks = [*checks_of(branch), *(check for test in negated for check in test.checks)]
    if unknown and not _may_trust(atoms, unknown, checks):
        return None
    others = [*atoms[:root], *atoms[root + 1 : len(branch.atoms)], *branch.absent]
    scanned = sizes.scanned_rows([atoms[root], *others])
    work = row_work * (scanned + costs.UNKNOWN_ROWS * sum(not sizes.is_known(atom) for atom in atoms))
    output_work = costs.ENGINE_JOIN_WORK + (0 if atoms[root].counted else costs.ENGINE_DISTINCT_WORK)
    cap = int(work / output_work)
    rows, built = sizes.rows(atoms[root]), sum(map(sizes.rows, others))
    if any(atom.filter for atom in atoms):
        most = work / costs.ENGINE_JOIN_WORK
    else:
        most = (work - built * costs.ENGINE_BUILD_WORK) / output_work
    # The engine builds on the side that filters have shrunk. A user's transaction is not staked on that.
    may_shrink = not sizes.in_transaction and any(atom.filter for atom in atoms)
    room = _room(scanned, sizes)
    if rows < costs.ROUTED_ROWS * must_skip or rows * likely > most or (built > room and not may_shrink):
        return None
    must_skip = must_skip and not unknown
    measured = [lookup for lookup in lookups if lookup not in unknown]
    kept = math.prod(_reach(atoms, lookup, sizes, hopeful=True) for lookup in measured)
    if must_skip and kept > _MOST_KEPT and not any(atom.filter for atom in others):
        return None
    degrees, shares = _measure(atoms, measured, sizes)
    kept *= math.prod(shares)
    held = math.prod(shares) if may_shrink else 1
    room -= built * held
    if rows * math.prod(degrees) > most or (must_skip and kept > _MOST_KEPT) or room < 0:
        return None
    if not atoms[root].counted:  # DISTINCT holds the joined rows too, which a semi-join never multiplies.
        growth = (degree for one, degree in zip(measured, degrees, strict=True) if one.index in members)
        if rows * held * math.prod(growth) > room:
            return None
        cap = int(min(cap, room))
    order = [root, *(lookup.index for lookup in lookups if lookup.index in members)]
    reach = [_reach(atoms, lookup, sizes, hopeful=False) for lookup in measured]
    return Part(tuple(atoms[index].name for index in order), rows * math.prod(degrees + shares + reach), cap)


def _may_trust(atoms: Sequence[Atom], unknown: Sequence[_Lookup], checks: Sequence[Check]) -> bool:
    """Whether atoms without hints pass for look-ups. A cycle or a check would hide a large join."""
    checked = {variable for check in checks for variable in variables_of(check)}
    return (
        len({atoms[lookup.index].source for lookup in unknown}) == len(unknown) <= _MOST_UNKNOWN
        and all(lookup.key and checked.isdisjoint(atoms[lookup.index].variables) for lookup in unknown)
        and join_tree([atom.variables for atom in atoms]) is not None
    )


def _star(branch: Conjunction, sizes: Sizes) -> Part | None:
    """The largest table with its look-ups whose keys nothing else needs, and would take long to code."""
    atoms = branch.atoms
    root = max(range(len(atoms)), key=lambda index: sizes.rows(atoms[index]))
    rows = sizes.rows(atoms[root])
    if rows < costs.ROUTED_ROWS or sum(atom.source == atoms[root].source for atom in atoms) > 1:
        return None
    alike = [index for index, atom in enumerate(atoms) if atom.counted == atoms[root].counted]
    lookups = [
        lookup
        for lookup in _lookups(atoms, root, alike, sizes)
        if lookup.key
        and lookup.key.issubset(atoms[root].variables)
        and lookup.least <= _NOISE
        and _is_measurable(atoms[lookup.index], lookup, sizes)
        and not all(sizes.is_dense(atoms, variable) for variable in lookup.key)
        and all(sum(variable in atom.variables for atom in atoms) == 2 for variable in lookup.key)
    ]
    if sum(sizes.rows(atoms[lookup.index]) for lookup in lookups) > _room(rows, sizes):
        return None
    degrees, _ = _measure(atoms, lookups, sizes)
    members = [lookup.index for lookup, degree in zip(lookups, degrees, strict=True) if degree == 1]
    if not members or any(test.checks for test in semi_joined(branch, [root, *members]).values()):
        return None
    return Part(tuple(atoms[index].name for index in (root, *members)), rows, 2 * rows)


def _room(scanned: int, sizes: Sizes) -> float:
    """The rows that the engine may hold. It may spill, if the kernels' rows would not fit either.

    Not in the user's transaction, which it would abort if it ran out of memory after all.
    """
    may_spill = not sizes.in_transaction and scanned * costs.BAG_CELL_BYTES > sizes.memory
    return math.inf if may_spill else sizes.memory / costs.ENGINE_ROW_BYTES


def _lookups(atoms: Sequence[Atom], root: int, members: Collection[int], sizes: Sizes) -> Iterator[_Lookup]:
    """An order of joins, each time with the atom that may multiply the rows least."""
    bound, waiting = set(atoms[root].variables), [index for index in members if index != root]

    def lookup(index: int) -> _Lookup:
        key = frozenset(bound.intersection(atoms[index].variables))
        least = max(1, sizes.rows(atoms[index])) / sizes.most_values(atoms[index], key)
        return _Lookup(index, key, least if key or sizes.is_known(atoms[index]) else math.inf)

    def doubt(found: _Lookup) -> tuple[float, bool]:
        return found.least, all(sizes.span(atoms[found.index], v) == math.inf for v in found.key)

    while waiting:
        best = min(map(lookup, waiting), key=doubt)
        yield best
        waiting.remove(best.index)
        bound.update(atoms[best.index].variables)


def _is_measurable(atom: Atom, lookup: _Lookup, sizes: Sizes) -> bool:
    return sizes.is_known(atom) and (not lookup.key or bool(sizes.key(atom, lookup.key).columns))


def _measure(
    atoms: Sequence[Atom], lookups: Sequence[_Lookup], sizes: Sizes
) -> tuple[list[float], list[float]]:
    """The degree of each look-up, and the share of its rows that pass its filter."""
    looked_up = [atoms[lookup.index] for lookup in lookups]
    spreads = sizes.hints.spreads([sizes.key(atoms[lookup.index], lookup.key) for lookup in lookups])
    shares = [
        sizes.unmeasured_share(atom) * spread.rows / max(1, sizes.rows(atom))
        for atom, spread in zip(looked_up, spreads, strict=True)
    ]
    return [spread.degree if spread.degree > _NOISE else 1 for spread in spreads], shares


def _reach(atoms: Sequence[Atom], lookup: _Lookup, sizes: Sizes, *, hopeful: bool) -> float:
    """A table with far fewer rows than its partner has values drops most of them, even with no filter.

    Unless `hopeful`, a partner whose values are not known is taken to have few.
    """
    if len(lookup.key) != 1:
        return 1
    (variable,) = lookup.key
    partners = [
        a for a in atoms if variable in a.variables and (hopeful or sizes.span(a, variable) < math.inf)
    ]
    values = max((sizes.most_values(atom, lookup.key) for atom in partners), default=1)
    return min(1, _SPARSEST_KEY * sizes.rows(atoms[lookup.index]) / values)
