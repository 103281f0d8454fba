"""How much work and memory a plan may take."""

from __future__ import annotations

from dataclasses import dataclass

from cqest.model import costs
from cqest.relations.rows import MOST_ROWS
from cqest.relations.table import Table

_USUAL_WIDTH = 4


@dataclass(frozen=True)
class Budget:
    """`work` is in steps. `free` bytes are left of the memory `limit`, of which one bag may take half."""

    work: float
    free: float
    limit: float

    @property
    def rows(self) -> float:
        """The rows that one bag may have."""
        return min(self.work / costs.BAG_ROW_WORK, self.rows_in_memory(_USUAL_WIDTH))

    @property
    def is_bound_by_memory(self) -> bool:
        """Whether more work would buy no larger bag."""
        return self.rows < self.work / costs.BAG_ROW_WORK

    def rows_in_memory(self, width: int) -> float:
        """How many rows of this width a bag can have, with room to sort and weigh them."""
        return min(
            MOST_ROWS, min(self.free, self.limit / 2) / (costs.BAG_ROW_BYTES + costs.BAG_CELL_BYTES * width)
        )

    def beside(self, bag: Table) -> Budget:
        """What is left while the bag is kept."""
        return Budget(self.work, max(0, self.free - bag.working_bytes), self.limit)
