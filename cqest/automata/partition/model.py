"""Offer `method="partition"` beside the engine's methods."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Any

from cqest.automata.model import Model

Tree = tuple[Any, tuple["Tree", ...]]


class TreeModel(Model[Tree]):
    """A model that is a tree automaton, and so can run the paper's own procedure."""

    transitions: Iterable[tuple[Hashable, Hashable, tuple[Hashable, ...]]]
    initial: Iterable[Hashable]
