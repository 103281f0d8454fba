"""Which aliases share a scan."""

from __future__ import annotations

from collections.abc import Sequence

from sqlglot import exp

from cqest.backends.duckdb.scans import Scan
from cqest.model.query import Conjunction
from cqest.sql import trees
from cqest.sql.trees import Tree

_MAX_LABELS = 31


def plan_scans(branches: Sequence[Conjunction]) -> dict[tuple[Tree, Tree | None], Scan]:
    """The scan for each source and filter.

    Aliases that each pick one label from a column share a scan too, as in a labelled graph pattern. They
    must read only columns, since an expression may fail on the rows of another label.
    """
    plain: dict[tuple[Tree, Tree | None], bool] = {}
    for branch in branches:
        read = [(atom, binding.value) for atom in branch.atoms + branch.absent for binding in atom.bindings]
        read += [(branch.atoms[field.atom], field.value) for field in branch.fields]
        for atom in branch.atoms + branch.absent:
            plain.setdefault((atom.source, atom.filter), bool(atom.bindings))
        for atom, value in read:
            if trees.stored_column(value) is None:
                plain[atom.source, atom.filter] = False
    scans = {}
    labels: dict[tuple[Tree, tuple[str, bool]], list[Tree]] = {}
    for (source, condition), is_plain in plain.items():
        if is_plain and condition is not None and (label := _label_column(condition)):
            labels.setdefault((source, label), []).append(condition)
        else:
            scans[source, condition] = Scan(source, () if condition is None else (condition,))
    for (source, _), conditions in labels.items():
        for start in range(0, len(conditions), _MAX_LABELS):
            scan = Scan(source, tuple(conditions[start : start + _MAX_LABELS]))
            scans |= {(source, condition): scan for condition in scan.filters}
    return scans


def _label_column(condition: Tree) -> tuple[str, bool] | None:
    """The column that the condition equates to an integer or a string, and whether it is a string."""
    condition = trees.unbracketed(condition)
    if type(condition) is not exp.EQ or (name := trees.stored_column(condition.this)) is None:
        return None
    label = trees.unbracketed(condition.expression)
    if type(label) is exp.Neg and not label.this.is_string:
        label = label.this
    if type(label) is exp.Literal and (label.is_string or label.name.removeprefix("-").isdecimal()):
        return name, label.is_string
    return None
