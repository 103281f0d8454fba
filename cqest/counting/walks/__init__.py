"""The paper's sampler, steered by upper bounds."""

from cqest.counting.walks.labels import LabelWalk

__all__ = ["LabelWalk"]
