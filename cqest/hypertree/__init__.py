"""Hypertree decompositions. The public names are those in `__all__`."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from numbers import Integral
from typing import Any

from cqest.hypertree.decomposition import Decomposition, Node
from cqest.hypertree.hyperbench import parse_hyperbench, read_hyperbench
from cqest.hypertree.search import least_width

__all__ = ["Decomposition", "Node", "decompose", "read_hyperbench"]

_WORK_BUDGET = 15_000_000


def decompose(edges: Mapping[Any, Iterable[Hashable]] | str, max_width: int | None = None) -> Decomposition:
    """Find a hypertree decomposition of the least width.

    That is NP-hard, so the search stops after a fixed number of steps, which take tens of seconds, and
    returns the narrowest tree that it has, with `optimal=False`. It never reads the clock, so the same input
    gives the same tree on any machine.

    Args:
        edges: Maps each edge's name to its variables, both of any hashable type. Or text in the format that
            `read_hyperbench` describes.
        max_width: The widest tree that is of use.

    Returns:
        The tree. An acyclic hypergraph gets a join tree, with one node for each edge; in a cyclic one, an
        edge that lies inside a bag need not be in any cover. Parts that share no variable hang from one
        root. Without edges the width is 0.

    Raises:
        LimitError: No tree within `max_width` was found. The message gives the least width, or its range.
        ValueError: The text is malformed, or `max_width` is less than 1.
        TypeError: An argument has another type.

    Examples:
        >>> from cqest.hypertree import decompose
        >>> decompose({"R": ["x", "y"], "S": ["y", "z"], "T": ["z", "x"]}).width
        2
    """
    if max_width is not None:
        if isinstance(max_width, bool) or not isinstance(max_width, Integral):
            raise TypeError(f"max_width must be None or an integer of at least 1, not {max_width!r}")
        if max_width < 1:
            raise ValueError(f"max_width must be None or an integer of at least 1, not {max_width!r}")
    if isinstance(edges, str):
        edges = parse_hyperbench(edges)
    if not isinstance(edges, Mapping):
        raise TypeError(
            "edges must map each edge's name to its variables, or be HyperBench text "
            f"(read_hyperbench reads a file), not {type(edges).__name__}"
        )
    for name, variables in edges.items():
        if isinstance(variables, str | bytes) or not isinstance(variables, Iterable):
            raise TypeError(
                f"edge {name!r} must be a list of variables, such as ['x', 'y'], not {variables!r}"
            )
    return least_width(edges, _WORK_BUDGET, max_width)
