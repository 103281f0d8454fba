"""The paper's sampler, steered by upper bounds."""

from cqest.counting.walk.labels import LabelWalk

__all__ = ["LabelWalk"]
