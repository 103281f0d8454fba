"""Check the collections that users build models from."""

from __future__ import annotations

from collections.abc import Iterable, Set
from typing import Any


def listed(name: str, values: Iterable[Any]) -> list[Any]:
    """The values in an order that is the same in every process, so that a seed reproduces."""
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a collection such as a list, not {values!r}")
    return sorted(values, key=repr) if isinstance(values, set | frozenset) else list(values)


def records(name: str, values: Iterable[Any], fields: tuple[str, ...]) -> list[tuple[Any, ...]]:
    """The values as tuples with one item for each of `fields`."""
    rows = []
    for value in listed(name, values):
        ordered = isinstance(value, Iterable) and not isinstance(value, str | bytes | Set)
        row = tuple(value) if ordered else None
        if row is None or len(row) != len(fields):
            raise ValueError(f"each of {name} must be a tuple ({', '.join(fields)}), not {value!r}")
        rows.append(row)
    return rows
