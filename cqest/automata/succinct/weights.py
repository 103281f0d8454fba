"""Draws from the rows of a table of flags, by weights that are held as logarithms."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.ranges import draw_rows
from cqest.arrays.types import Floats

Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]


def pick(allowed: Flags, logs: Floats, n: int, rng: np.random.Generator) -> Indices:
    """n independent indices, from those allowed, in proportion to their weights."""
    options = np.flatnonzero(allowed)
    total = np.cumsum(np.exp(logs[options] - logs[options].max()))
    return options[np.searchsorted(total[:-1], rng.random(n) * total[-1], side="right")]


def pick_in_rows(logs: Floats, n: int, rng: np.random.Generator) -> Indices:
    """For each row of logs (rows, columns), n independent columns by weight. No row is all zero."""
    running = np.cumsum(np.exp(logs - logs.max(axis=1, keepdims=True)), axis=1)
    starts = np.repeat(np.arange(len(logs)) * logs.shape[1], n)
    places = draw_rows(starts, starts + logs.shape[1], running.ravel(), rng.random(len(starts)))
    return (places - starts).reshape(len(logs), n)


def pick_holders(
    holds: Flags, logs: Floats, wanted: NDArray[np.integer], rng: np.random.Generator
) -> Indices:
    """For each wanted column of `holds`, a row that holds it, by weight."""
    picked = np.empty(len(wanted), dtype=np.int64)
    for column, places in places_of(wanted):
        picked[places] = pick(holds[:, column], logs, len(places), rng)
    return picked


def places_of(values: NDArray[np.integer]) -> list[tuple[int, Indices]]:
    """Each distinct value with the places where it stands."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def merge_rows(flags: Flags) -> tuple[Flags, Indices]:
    """The distinct rows, and each row's place among them."""
    packed = np.ascontiguousarray(np.packbits(flags, axis=1))
    keys = packed.view(f"V{packed.shape[1]}").ravel()
    _, firsts, places = np.unique(keys, return_index=True, return_inverse=True)
    return flags[firsts], places
