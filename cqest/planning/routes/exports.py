"""Shrinks what leaves the engine: by semi-joins, and by grouping equal keys."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence

from sqlglot import exp

from cqest.model import costs
from cqest.model.query import Atom, Variable
from cqest.planning.routes.sizes import SELECTIVE, Sizes, column_of, unpadded
from cqest.sql import trees
from cqest.sql.trees import Tree

_MOST_SCANS = 8
"""Shrinking only scans that are a smaller part of all would gain less than the hints cost."""

_EXACT = {
    *exp.DataType.INTEGER_TYPES,
    *(
        exp.DType.VARCHAR,
        exp.DType.BLOB,
        exp.DType.UUID,
        exp.DType.DECIMAL,
        exp.DType.BOOLEAN,
        exp.DType.ENUM,
    ),
    *(exp.DType.DATE, exp.DType.TIMESTAMP, exp.DType.TIMESTAMPTZ),
}


def reducers(joined: Sequence[Atom], sizes: Sizes, row_work: float) -> dict[int, tuple[int, int]]:
    """For each atom that a semi-join should shrink, the other atom and their variable; the smallest first."""
    atoms = {index: atom for index, atom in enumerate(joined) if sizes.is_known(atom)}
    aliases = Counter((atom.source, atom.filter) for atom in atoms.values())
    # Aliases that are reduced no longer share their scan.
    work = min(row_work, costs.EXPORT_ROW_WORK)
    free = {i for i, a in atoms.items() if aliases[a.source, a.filter] * costs.ENGINE_PROBE_WORK < work}
    worthwhile = max(costs.ROUTED_ROWS, sizes.scanned_rows(atoms.values()) / _MOST_SCANS)
    if len(atoms) < 2 or all(sizes.rows(atoms[index]) < worthwhile for index in free):
        return {}
    largest = max(free, key=lambda index: sizes.rows(atoms[index]))
    kept = {index: float(sizes.rows(atom)) for index, atom in atoms.items()}
    # The largest table is measured only if it may reduce another as large.
    alone = sum(sizes.rows(atoms[index]) >= SELECTIVE * kept[largest] for index in free) == 1
    filtered = [index for index, atom in atoms.items() if atom.filter and not (alone and index == largest)]
    for index, spread in zip(
        filtered, sizes.hints.spreads([sizes.key(atoms[i]) for i in filtered]), strict=True
    ):
        kept[index] = spread.rows * sizes.unmeasured_share(atoms[index])
    found: dict[int, tuple[int, int]] = {}
    while kept:
        small = min(kept, key=kept.__getitem__)
        rows = kept.pop(small)
        for index in sorted(free.intersection(kept).difference(found)):
            shares = {v: _share(atoms[index], atoms[small], rows, v, sizes) for v in atoms[index].variables}
            if shares and shares[variable := min(shares, key=shares.__getitem__)] <= SELECTIVE:
                found[index] = small, variable
                kept[index] *= shares[variable]
    return found


def _share(atom: Atom, other: Atom, rows: float, variable: int, sizes: Sizes) -> float:
    """A guess at the share of the atom's rows that have a partner among `rows` rows of `other`."""
    bindings = [b for a in (atom, other) for b in a.bindings if b.variable == variable]
    if len(bindings) < 2 or all(b.nullable for b in bindings) or not all(map(column_of, bindings)):
        return 1
    if atom.computes or sizes.may_fail(binding.value for binding in bindings):
        return 1
    return min(rows / max(1, sizes.rows(other)), rows / SELECTIVE / sizes.most_values(atom, [variable]))


def repeats_keys(aliases: list[Atom], sizes: Sizes) -> bool:
    """Whether a scan's keys look so few that grouping them is quicker than coding them, or makes them fit."""
    atoms = [atom for branch in sizes.query.branches for atom in branch.atoms]
    values: dict[Tree, float] = {}
    for alias in aliases:
        for binding in alias.bindings:
            partners = [a for a in atoms if binding.variable in a.variables and sizes.is_known(a)]
            most = min((sizes.most_values(a, [binding.variable]) for a in partners), default=math.inf)
            values[binding.value] = max(most, values.get(binding.value, 0))
    variables, rows = {v for alias in aliases for v in alias.variables}, sizes.rows(aliases[0])
    groups = math.prod(map(float, values.values()))
    if rows < costs.ROUTED_ROWS or not variables or groups > SELECTIVE * rows:
        return False
    is_slow = groups <= costs.CACHED_GROUPS and not all(sizes.is_dense(atoms, v) for v in variables)
    return all(is_exact(sizes.query.variables[v]) for v in variables) and (
        is_slow or _is_too_large(aliases, sizes)
    )


def cannot_fit(aliases: list[Atom], sizes: Sizes, may_merge: bool) -> bool:
    """Whether reading an unfiltered scan is hopeless. If repeats `may_merge`, its distinct rows may fit."""
    spans = {b.value: sizes.span(alias, b.variable) for alias in aliases for b in alias.bindings}
    is_varied = math.inf not in spans.values() and math.prod(spans.values()) >= sizes.rows(aliases[0])
    return _is_too_large(aliases, sizes) and (is_varied or not may_merge)


def _is_too_large(aliases: list[Atom], sizes: Sizes) -> bool:
    """Whether the codes of all the table's rows are more than the memory."""
    columns = {binding.value for alias in aliases for binding in alias.bindings}
    return sizes.rows(aliases[0]) * costs.CODE_BYTES * len(columns) > sizes.memory


def is_exact(variable: Variable) -> bool:
    """Whether equal values are identical."""
    return variable.type.this in _EXACT and not variable.collated


def is_stable(atoms: Iterable[Atom], sizes: Sizes) -> bool:
    """Whether reading them again is cheap, and gives the same rows. A subquery may pick its rows freely."""
    for atom in atoms:
        parts: list[Tree] = [*([atom.filter] if atom.filter else []), *(b.value for b in atom.bindings)]
        parts += [atom.padding.join.args["on"]] if atom.padding else []
        has_query = any(isinstance(node, trees.QUERIES) for part in parts for node in trees.nodes(part))
        if has_query or atom.fallback or not sizes.is_known(unpadded(atom)):
            return False
    return True
