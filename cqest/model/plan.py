"""How a query is counted, as `explain` returns it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from cqest.model.shown import Shown


@dataclass(frozen=True, kw_only=True)
class PlanNode:
    """One bag of the hypertree: the atoms that cover it, its variables, and those it labels."""

    atoms: tuple[str, ...]
    variables: tuple[str, ...]
    outputs: tuple[str, ...]
    rows: int
    children: tuple[PlanNode, ...]


@dataclass(frozen=True, kw_only=True)
class PlanBranch:
    """One conjunctive query of a union: its tree, and the conditions checked on each trial instead."""

    root: PlanNode
    width: int
    checks: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Plan(Shown):
    """What is counted, over which trees, and with which method `auto` starts and why.

    `width` is the hypertree width of the join. `fallbacks` names each part that DuckDB runs in full,
    with the reason. `pushdown` says what else DuckDB does, because that is cheaper, and why.
    """

    counted: str
    width: int
    method: str
    reason: str
    branches: tuple[PlanBranch, ...]
    fallbacks: tuple[str, ...]
    pushdown: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)
