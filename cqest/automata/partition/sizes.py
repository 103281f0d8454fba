"""The sample sizes of the paper's procedure."""

from __future__ import annotations

from dataclasses import dataclass, fields

from cqest.model.options import whole_number


@dataclass(frozen=True, kw_only=True)
class PartitionSizes:
    """The paper sets each of these to a polynomial that is too large to run.

    `trees` is the size of a sketch of trees (α in Algorithm 2), and `trials` the draws that measure a
    transition's overlap with the earlier ones (h). In the succinct NFAs, `words` is the size of a sketch and
    the draws for an overlap (d), and `rejections` the draws that measure ρ in Algorithm 3 (M).
    """

    trees: int = 30
    trials: int = 200
    words: int = 20
    rejections: int = 30

    def __post_init__(self) -> None:
        for field in fields(self):
            if whole_number(field.name, getattr(self, field.name)) == 0:
                raise ValueError(f"{field.name} must be an integer of 1 or more, not 0")
