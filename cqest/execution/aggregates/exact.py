"""Each kind of cell, exactly, by the bottom-up sum in a semiring of its own."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Floats
from cqest.counting.exact.count import EXACT_FLOATS
from cqest.execution.aggregates.arguments import Arguments, with_room
from cqest.execution.aggregates.figures import Found, as_reals
from cqest.execution.aggregates.grouped import Grouped, Values
from cqest.model.aggregation import Cell, Figures
from cqest.model.errors import WrongGuess
from cqest.relations.groups import numbered
from cqest.relations.semirings import Reals
from cqest.relations.sums import Semiring
from cqest.relations.table import Table

_GREATEST_CODE = Semiring(np.maximum, np.minimum, -1, 2**31 - 1, np.int32)
_GREATEST_SUM = Semiring(np.maximum, np.add, -np.inf, 0, np.float64)
_CANCELLED = 2.0**-16
_WIDEST_EXPONENTS = 900


def total(cell: Cell, grouped: Grouped, arguments: Arguments) -> Found:
    """A count, a sum or an average. NaN and the infinities count as 0."""
    if not cell.terms:
        return _found(grouped.groups, grouped.counts)
    if cell.scale is None:
        sums = _real_sums(cell, grouped, arguments)
    else:
        terms = []
        for sign, columns in cell.terms:
            shift = sign * arguments.shift(columns, cell.scale)
            own = grouped.integers([(column, arguments.numbers(column)) for column in columns])
            terms.append(with_room(own, abs(shift) * len(cell.terms)) * shift)
        sums = np.asarray(sum(terms))
    if cell.kind == "avg":
        sums = as_reals(sums / grouped.counts, cell.scale)
    return _found(grouped.groups, sums)


def extreme(cell: Cell, grouped: Grouped, arguments: Arguments, size: int) -> Found:
    """The least or the greatest value of one column with `size` codes, or of a sum of columns."""
    sign = 1 if cell.kind == "max" else -1
    if cell.is_one_column:
        order = np.arange(size, dtype=np.int32)[::sign].copy()
        codes = order[grouped.summed(_GREATEST_CODE, [(cell.columns[0], order)])]
        return at_codes(cell, grouped.groups, codes, arguments)
    values = []
    for term in cell.terms:
        (column,) = term.columns
        if cell.scale is None:
            own = arguments.finite(column)
        else:
            own = arguments.numbers(column).astype(float) * arguments.shift(term.columns, cell.scale)
        values.append((column, sign * term.sign * own))
    if cell.scale is not None and sum(np.abs(own).max() for _, own in values) >= EXACT_FLOATS:
        raise WrongGuess(f"{cell.kind} of a sum across tables with more than 15 digits")
    found = sign * grouped.summed(_GREATEST_SUM, values)
    return _found(grouped.groups, found + 0.0 if cell.scale is None else found.astype(np.int64))


def at_codes(cell: Cell, groups: Table, codes: NDArray, arguments: Arguments) -> Found:
    """The cell, where it is the value of its one column that has each group's code."""
    return _found(groups, arguments.numbers(cell.columns[0])[codes] if cell.is_number else codes)


def quantile(cell: Cell, grouped: Grouped, arguments: Arguments) -> Found:
    """`grouped` is by the keys and then the cell's columns, so a value's weight is its count."""
    rows, keys = grouped.groups, len(grouped.groups.variables) - len(cell.columns)
    groups, owners = numbered(rows.batch, range(keys), rows.rows.sizes)
    codes, weights = dict(zip(cell.columns, rows.rows.columns[keys:], strict=True)), grouped.counts
    if cell.is_one_column:
        values = (
            arguments.numbers(cell.columns[0])[rows.column(keys)] if cell.is_number else rows.column(keys)
        )
    else:
        values = arguments.evaluate(cell.terms, codes, cell.scale)
        order = np.lexsort((np.unique(values, return_inverse=True)[1], owners))
        values, weights = values[order], weights[order]
    running = np.append(0, np.cumsum(with_room(weights, len(weights))))
    edges = running[np.searchsorted(owners, np.arange(groups.count + 1))]
    counts, share = np.diff(edges), cell.fraction

    def at(places: NDArray) -> NDArray:
        ranks = edges[:-1] + np.minimum(np.maximum(places, 0), counts - 1)
        return values[np.searchsorted(running, ranks.astype(running.dtype), "right") - 1]

    if cell.pick == "discrete":
        return _found(
            groups, at((with_room(counts, share.denominator) * share.numerator - 1) // share.denominator)
        )
    if counts.max(initial=0) < EXACT_FLOATS:  # The engine finds the place in floats too.
        part, place = np.modf((counts - 1).astype(float) * float(share))
        whole = place.astype(np.int64)
    else:
        place = (counts.astype(object) - 1) * share.numerator
        whole, part = (
            place // share.denominator,
            (place % share.denominator / share.denominator).astype(float),
        )
    below, above = at(whole), at(whole + (part > 0))
    if cell.pick != "between":
        return _found(groups, below if cell.pick == "below" else above)
    with np.errstate(invalid="ignore"):
        between = np.where(
            part > 0, below.astype(float) * (1 - part) + above.astype(float) * part, below.astype(float)
        )
    if cell.result_scale is not None:
        between = np.where(part > 0, between.astype(np.int64), below.astype(np.int64))
    return _found(groups, between)


def _found(groups: Table, values: NDArray) -> Found:
    return Found(groups, Figures(values, np.zeros(groups.count, bool)))


def _real_sums(cell: Cell, grouped: Grouped, arguments: Arguments) -> Floats:
    """Where separate sums would cancel to a few digits, they are made again without rounding."""
    semiring = Reals(grouped.control)
    terms = [[(column, arguments.finite(column)) for column in term.columns] for term in cell.terms]
    with np.errstate(over="ignore", invalid="ignore"):
        parts = (
            term.sign * grouped.summed(semiring, own) for term, own in zip(cell.terms, terms, strict=True)
        )
        sums = magnitudes = np.asarray(sum(parts))
        if len(terms) > 1 or any(join.sign < 0 for join, _ in grouped.sums):
            sizes = ([(column, np.abs(reals)) for column, reals in own] for own in terms)
            magnitudes = np.asarray(sum(grouped.summed(semiring, own, signed=False) for own in sizes))
    if not np.isfinite(magnitudes).all():
        raise WrongGuess("a sum that may pass the largest DOUBLE")
    if (np.abs(sums) >= _CANCELLED * magnitudes).all():
        return np.asarray(sums)
    exact = [_as_integers(values) for values in terms]
    least = min(0, *(exponent for _, exponent in exact))
    whole = sum(
        grouped.integers(values).astype(object) * (term.sign << exponent - least)
        for term, (values, exponent) in zip(cell.terms, exact, strict=True)
    )
    return np.asarray(whole / (1 << -least)).astype(np.float64)


def _as_integers(values: Values) -> tuple[Values, int]:
    """The same product as one of integers, and a power of 2."""
    integers, power = [], 0
    for column, reals in values:
        fractions, exponents = np.frexp(reals)
        least = int(exponents[reals != 0].min(initial=0))
        if exponents.max() - least > _WIDEST_EXPONENTS:
            raise WrongGuess("a sum that cancels, of values of very different sizes")
        shifts = np.maximum(exponents - least, 0).astype(object)
        integers.append((column, np.ldexp(fractions, 53).astype(np.int64).astype(object) << shifts))
        power += least - 53
    return integers, power
