"""The sample sizes of the paper's procedure."""

from __future__ import annotations

from dataclasses import dataclass, fields

from cqest.model.options import whole_number


@dataclass(frozen=True, kw_only=True)
class PartitionSizes:
    """The sample sizes of `method="partition"`. The paper sets each to a polynomial that is too large to run.

    Args:
        trees: The size of a sketch of trees: α in Algorithm 2.
        trials: The draws that measure how much of a transition the earlier ones miss: h.
        words: In the succinct NFAs, the size of a sketch, and the draws for such an overlap: d.
        rejections: The draws that measure ρ in Algorithm 3: M.

    Raises:
        ValueError: A size is less than 1.
        TypeError: It is not an integer.

    Examples:
        >>> from cqest.automata import PartitionSizes, TreeAutomaton
        >>> rules = [("any", "a", ()), ("any", "b", ()), ("any", "f", ("any", "any"))]
        >>> rules += [("has", "a", ()), ("has", "f", ("has", "any")), ("has", "f", ("any", "has"))]
        >>> has_an_a = TreeAutomaton(rules, initial=["has"])
        >>> sizes = PartitionSizes(trials=100)
        >>> estimate = has_an_a.count(7, method="partition", epsilon=0.1, seed=1, sizes=sizes)
        >>> estimate.bounds, abs(estimate.value - 75) <= 7
        ('empirical', True)
    """

    trees: int = 30
    trials: int = 200
    words: int = 20
    rejections: int = 30

    def __post_init__(self) -> None:
        for field in fields(self):
            if whole_number(field.name, getattr(self, field.name)) == 0:
                raise ValueError(f"{field.name} must be an integer of 1 or more, not 0")
