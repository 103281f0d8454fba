"""The race between the exact count, the walk and the FPRAS, for counts and for samples."""

from cqest.counting.race.counts import count
from cqest.counting.race.running_estimate import exact_estimate
from cqest.counting.race.samples import sample

__all__ = ["count", "exact_estimate", "sample"]
