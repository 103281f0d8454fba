"""How a query is counted, as `explain` returns it."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from cqest.model.shown import Shown


@dataclass(frozen=True, kw_only=True)
class PlanNode:
    """One bag of the hypertree: the atoms that cover it, its variables, and those it labels.

    A row of the parent has `mean_fanout` rows here with its join key, on average, and `max_fanout` at most.
    They are None at the root, and where the rows stay in the engine.
    """

    atoms: tuple[str, ...]
    variables: tuple[str, ...]
    outputs: tuple[str, ...]
    rows: int
    children: tuple[PlanNode, ...]
    mean_fanout: float | None = None
    max_fanout: int | None = None


@dataclass(frozen=True, kw_only=True)
class PlanBranch:
    """One conjunctive query of a union: its tree, and the conditions checked on each trial instead."""

    root: PlanNode
    width: int
    checks: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class Plan(Shown):
    """How a query is counted, as `explain` returns it. It prints as text, and is a picture in a notebook.

    Each line of the tree, or box, is a bag: its tables, its variables and its rows. `a x b` or `a ⋈ b` joins
    two tables, and `*` and a blue box mark a variable that tells answers apart.

    Attributes:
        counted: What is counted, in words.
        width: The hypertree width of the join; 1 is acyclic.
        method: The one that `auto` starts with.
        reason: Why it does.
        branches: For each branch of a union, its `width`, the `checks` made on each trial, and the `root`
            of its tree. A node has `atoms`, `variables`, `outputs`, `rows` and `children`. An acyclic join
            without checks shows each table as written, though small ones may be merged. The tree is chosen
            by the data, so it may be narrower than `width`, with checks, or wider, where the bags are small.
        fallbacks: Each part that the engine runs in full, and why.
        pushdown: What else the engine does because that is cheaper, and why.
        engine: "DuckDB" or "Spark".

    Examples:
        >>> import cqest
        >>> plan = cqest.explain("FROM range(9) a(x) JOIN (FROM range(9) b(x) ORDER BY x LIMIT 3) USING (x)")
        >>> plan.width, plan.method, len(plan.fallbacks)
        (1, 'exact', 1)
    """

    counted: str
    width: int
    method: str
    reason: str
    branches: tuple[PlanBranch, ...]
    fallbacks: tuple[str, ...]
    pushdown: tuple[str, ...] = ()
    engine: str = "DuckDB"

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name, with the trees as nested dicts, ready for JSON."""
        return asdict(self)
