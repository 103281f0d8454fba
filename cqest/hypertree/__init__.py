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
    """A hypertree decomposition of the least width.

    `edges` maps each edge's name to its variables, or is text in the HyperBench format. The search counts
    its steps, and past a fixed number of them it returns the best decomposition it has, with `optimal=False`.
    If that is wider than `max_width` it raises `LimitError`, which says whether a narrower one can exist.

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
