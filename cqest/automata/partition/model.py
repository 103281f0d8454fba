"""Offer `method="partition"` beside the engine's methods."""

from __future__ import annotations

from collections.abc import Hashable, Iterable

from cqest.automata.model import Model
from cqest.automata.partition.runs import count_trees, sample_trees, unroll
from cqest.automata.partition.sizes import PartitionSizes
from cqest.automata.partition.unrolling import Rule, Tree
from cqest.model.estimate import Estimate
from cqest.model.options import METHODS, Options, whole_number
from cqest.runtime.control import controlled

__all__ = ["Tree", "TreeModel"]


class TreeModel(Model[Tree]):
    """A model that is a tree automaton, and so can run the paper's own procedure."""

    transitions: Iterable[Rule]
    initial: Iterable[Hashable]

    def count(
        self,
        size: int,
        *,
        epsilon: float = 0.05,
        delta: float = 0.05,
        seed: int | None = None,
        method: str = "auto",
        bounds: str = "proven",
        timeout: float | None = 60.0,
        progress: bool | None = None,
        sizes: PartitionSizes | None = None,
    ) -> Estimate:
        """Count the trees of one size, each once however many runs accept it.

        The other options, the errors and the guarantee are those of `cqest.estimate_cardinality`.

        Args:
            size: The number of nodes.
            method: Also `"partition"`, the paper's own procedure. It is for trees of a dozen nodes or so,
                takes at most 40, and its bounds are empirical.
            sizes: The sample sizes of `"partition"`.

        Returns:
            The count, with its interval.
        """
        size, sizes = whole_number("size", size), _checked(sizes, method)
        options = Options(epsilon, delta, seed, "auto" if sizes else method, bounds, timeout, progress)
        if sizes is None:
            return self._count(size, options)
        if options.epsilon == 0:
            raise ValueError("epsilon=0 asks for the exact count, which method='partition' cannot give")
        with controlled(options) as control:
            return count_trees(unroll(self.transitions, self.initial, size, control), sizes, options, control)

    def sample(
        self,
        size: int,
        n: int,
        *,
        replace: bool = True,
        seed: int | None = None,
        method: str = "auto",
        timeout: float | None = 60.0,
        progress: bool | None = None,
        sizes: PartitionSizes | None = None,
    ) -> list[Tree]:
        """Draw trees of one size, each equally likely.

        The other options and the errors are those of `cqest.sample_answers`.

        Args:
            size: The number of nodes.
            n: How many to draw.
            method: Also `"partition"`, as in `count`. It draws with replacement only.
            sizes: The sample sizes of `"partition"`.

        Returns:
            The trees. The list is empty if there is none of that size.
        """
        size, n, sizes = whole_number("size", size), whole_number("n", n), _checked(sizes, method)
        options = Options(seed=seed, method="auto" if sizes else method, timeout=timeout, progress=progress)
        if sizes is None:
            return self._sample(size, n, replace, options)
        if replace is not True:
            raise ValueError("method='partition' draws with replacement, so replace must be True")
        with controlled(options) as control:
            return sample_trees(
                unroll(self.transitions, self.initial, size, control), n, sizes, options, control
            )


def _checked(sizes: PartitionSizes | None, method: str) -> PartitionSizes | None:
    """The sample sizes if the method is "partition", and otherwise None."""
    if method not in (*METHODS, "partition"):
        raise ValueError(f"method must be one of {(*METHODS, 'partition')}, not {method!r}")
    if sizes is None:
        return PartitionSizes() if method == "partition" else None
    if not isinstance(sizes, PartitionSizes):
        raise TypeError(f"sizes must be a PartitionSizes, not {sizes!r}")
    if method != "partition":
        raise ValueError(f"sizes is for method='partition', not method={method!r}")
    return sizes
