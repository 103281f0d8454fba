"""`auto`: exact when that is cheap, else the walk, and the FPRAS once the walk has cost as much.

The budget of work grows level by level. Every choice depends on counted work, so seeds reproduce.
"""

from cqest.counting.race.counts import count
from cqest.counting.race.samples import sample

__all__ = ["count", "sample"]
