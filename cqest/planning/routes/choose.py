"""The routes of a query, in the order in which they are tried."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.model.errors import LimitError
from cqest.model.hints import Hints
from cqest.model.query import Atom, Conjunction, Query
from cqest.planning.planner import outline
from cqest.planning.routes import exports, rewrites
from cqest.planning.routes.joins import Part, are_lookups, engine_parts
from cqest.planning.routes.rewrites import whole_members
from cqest.planning.routes.sizes import Sizes, is_narrow, unpadded


@dataclass(frozen=True)
class Route:
    """`query` has the answers of the user's, with the engine's share of the work inside its atoms.

    `steps` says in words what that share is, and why. If it `has_rival`, the engine runs `as_whole_joins`
    when a condition turns out to pass too few rows for the walk.
    """

    query: Query
    steps: tuple[str, ...] = ()
    has_rival: bool = False


def routes(
    query: Query, hints: Hints, *, method: str, memory: float, in_transaction: bool
) -> Iterator[Route]:
    """A route with a cap may turn out to be a wrong guess. The last has none."""
    sizes, may_guess = Sizes(query, hints, memory, in_transaction), method in ("auto", "exact")
    atoms = [atom for branch in query.branches for atom in branch.atoms + branch.absent]
    is_sum = _is_sum(query, method)
    is_integer_count = not query.keeps_values and all(sizes.is_integer(v) for a in atoms for v in a.variables)
    least_rows = costs.ROUTED_INTEGER_ROWS if is_integer_count else costs.ROUTED_ROWS
    # The kernels compare sets of integers faster than the engine does.
    is_lean = len(query.branches) == 1 and is_integer_count and not is_sum
    if may_guess and not is_lean and _may_run_as_written(sizes, least_rows):
        yield Route(
            rewrites.as_written(query), ("runs the query as written, since its joins seem to be look-ups",)
        )
        return
    # A sum is exact by every route, so it alone may go by sizes that are stale or depend on the storage.
    is_small_sum = (
        is_sum
        and is_integer_count
        and query.joins
        and (hints.recent_rows < least_rows or hints.most_rows < least_rows)
    )
    if is_small_sum or not (query.joins or query.columns) or not hints.may_read_twice:
        yield Route(query)
        return
    rival = may_guess and not in_transaction and _has_rival(query)
    if _is_best_as_written(atoms, sizes, is_sum, least_rows):
        yield Route(query, has_rival=rival)
        return
    row_work = costs.EXPORT_ROW_WORK if is_sum else costs.INDEX_ROW_WORK
    if is_sum and all(sizes.is_dense(atoms, variable) for atom in atoms for variable in atom.variables):
        row_work = costs.SUM_ROW_WORK
    row_work = max(row_work, hints.least_row_work)
    parts = [engine_parts(branch, sizes, row_work) if may_guess else [] for branch in query.branches]
    if any(parts):
        yield _route(parts, sizes, row_work, method, rival)
    yield _route([[]] * len(parts), sizes, row_work, method, rival)


def _may_run_as_written(sizes: Sizes, least_rows: int) -> bool:
    written, hints = sizes.query.written, sizes.hints
    if written is None or sizes.in_transaction or not hints.may_read_twice or hints.most_rows < least_rows:
        return False
    return are_lookups(replace(sizes, query=written.joins))


def _is_best_as_written(atoms: Sequence[Atom], sizes: Sizes, is_sum: bool, least_rows: int) -> bool:
    """Spares the hints where they would change nothing, or cost more than they save."""
    query, most_rows = sizes.query, sizes.hints.most_rows
    # One scan serves all the aliases of an unfiltered self-join, where the engine builds a table for each.
    is_one_scan = all(atom.source == atoms[0].source and atom.filter is None for atom in atoms)
    is_checked_pair = not is_sum and any(len(b.atoms) <= 2 and b.atoms[0].counted for b in query.branches)
    columns = len({binding.value for atom in atoms for binding in atom.bindings})
    if (
        is_one_scan
        and not (is_checked_pair or query.columns)
        and most_rows * columns * costs.CODE_BYTES <= sizes.memory
    ):
        return True
    return (
        most_rows < least_rows
        or sum({atom.source: sizes.rows(atom) for atom in map(unpadded, atoms)}.values()) < least_rows
    )


def _route(parts: Sequence[list[Part]], sizes: Sizes, row_work: float, method: str, rival: bool) -> Route:
    query, steps, branches = sizes.query, list[str](), []
    group_sizes = Counter(branch.group for branch in query.branches)
    for written, own in zip(query.branches, parts, strict=True):
        branch = written
        if query.columns:
            may_list = group_sizes[branch.group] == 1 and method in ("auto", "exact")
            branch = _late(branch, sizes, may_list)
        for part in own:
            branch = _fused(branch, part, sizes, steps)
        branches.append(_reduced(branch, sizes, row_work, steps))
    query = _grouped(replace(query, branches=tuple(branches)), sizes, method, steps)
    return Route(query, tuple(dict.fromkeys(steps)), rival and any(b.predicates for b in branches))


def as_whole_joins(query: Query) -> Query:
    """Each branch as one atom, where it can be."""
    fused = (rewrites.fuse(b, members, None) if (members := whole_members(b)) else b for b in query.branches)
    return replace(query, branches=tuple(fused))


def _has_rival(query: Query) -> bool:
    """The kernels must ask the engine about each row of a predicate, so they cannot list it any faster.

    Only the size of an acyclic join says what the engine would spend on it.
    """
    return any(not p.narrowed for branch in query.branches for p in branch.predicates) and all(
        whole_members(branch)
        and not branch.absences
        and join_tree([atom.variables for atom in branch.atoms]) is not None
        for branch in query.branches
    )


def _late(branch: Conjunction, sizes: Sizes, may_list: bool) -> Conjunction:
    """Leaves the sampled columns of large tables in the engine, until the rows are drawn."""
    atoms = list(branch.atoms)
    for index, atom in enumerate(atoms):
        if sizes.rows(atom) < costs.ROUTED_ROWS or not exports.is_stable([atom], sizes):
            continue
        is_wide = any(field.atom == index and not is_narrow(field.type) for field in branch.fields)
        if atom.counted and (is_wide or not atom.bindings):
            atoms[index] = replace(atom, late=True)
        elif is_wide and may_list and branch.is_one_atom and _has_exact_keys(atom, sizes):
            return rewrites.list_distinct(replace(branch, atoms=(replace(atom, late=True),)))
    return replace(branch, atoms=tuple(atoms))


def _fused(branch: Conjunction, part: Part, sizes: Sizes, steps: list[str]) -> Conjunction:
    members = [index for index, atom in enumerate(branch.atoms) if atom.name in part.names]
    fused = rewrites.fuse(branch, members, part.cap)
    *others, atom = fused.atoms
    steps.append(
        f"joins {atom.name}, since a row of {part.names[0]} seems to have few partners; "
        f"past {part.cap:,} rows cqest takes over"
    )
    if sizes.query.columns and part.rows >= costs.ROUTED_ROWS:
        if atom.counted:
            atom = replace(atom, late=exports.is_stable(branch.atoms + branch.absent, sizes))
        else:
            atom = replace(atom, grouped=fused.is_one_atom and _has_exact_keys(atom, sizes))
    return replace(fused, atoms=(*others, atom))


def _reduced(branch: Conjunction, sizes: Sizes, row_work: float, steps: list[str]) -> Conjunction:
    def reduced(joined: Sequence[Atom]) -> list[Atom]:
        atoms = list(joined)
        for index, (other, variable) in exports.reducers(joined, sizes, row_work).items():
            atoms[index] = rewrites.reduce_by(atoms[index], atoms[other], variable)
            steps.append(
                f"keeps the rows of {atoms[index].name} that match {atoms[other].name}, since few will"
            )
        return atoms

    atoms, absent = reduced(branch.atoms), dict(enumerate(branch.absent))
    for absence in branch.absences:
        absent.update(zip(absence.atoms, reduced([absent[index] for index in absence.atoms]), strict=True))
    return replace(branch, atoms=tuple(atoms), absent=tuple(absent.values()))


def _grouped(query: Query, sizes: Sizes, method: str, steps: list[str]) -> Query:
    """Groups equal keys where repeats do not count, or a sum can weigh them. Refuses what cannot fit."""
    scans = defaultdict(list)
    for branch in query.branches:
        for atom in branch.atoms + branch.absent:
            scans[atom.source, atom.filter].append(atom)
    is_sum = _is_sum(query, method)
    chosen = set()
    for (source, condition), aliases in scans.items():
        may_merge = not query.keeps_values and not any(atom.counted for atom in aliases)
        if (is_sum or may_merge) and exports.repeats_keys(aliases, sizes):
            chosen.add((source, condition))
            steps += [f"groups {atom.name} by its keys, since they repeat" for atom in aliases]
        elif condition is None and exports.cannot_fit(aliases, sizes, may_merge):
            raise LimitError(
                f"the keys of {aliases[0].name} do not fit in memory; raise {sizes.hints.memory_setting}"
            )

    def marked(atoms: Sequence[Atom]) -> tuple[Atom, ...]:
        return tuple(replace(a, grouped=True) if (a.source, a.filter) in chosen else a for a in atoms)

    branches = (replace(b, atoms=marked(b.atoms), absent=marked(b.absent)) for b in query.branches)
    return replace(query, branches=tuple(branches))


def _is_sum(query: Query, method: str) -> bool:
    is_count = not (query.columns or query.branches[0].reported)
    return is_count and outline(query, answers=False, method=method).is_one_sum


def _has_exact_keys(atom: Atom, sizes: Sizes) -> bool:
    return all(exports.is_exact(sizes.query.variables[variable]) for variable in atom.variables)
