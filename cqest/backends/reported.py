"""The values behind the codes of a column that aggregates read or group by."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.backends.decoding import Values
from cqest.encoding.columns import take
from cqest.encoding.numbers import as_numbers
from cqest.encoding.representatives import Representatives


@dataclass(frozen=True, eq=False)
class ReportedValues:
    """`parts` has an atom's column for each branch. They have one type, and share their codes."""

    parts: Sequence[tuple[Values, Representatives]]

    @cached_property
    def _listed(self) -> tuple[pa.ChunkedArray, NDArray[np.int64], NDArray[np.int64]]:
        """A value for each code that occurs, those codes, and each code's place among them."""
        size = self.parts[0][1].size
        waiting, chunks, found = np.ones(size, bool), [], []
        for values, own in self.parts:
            occurs = np.zeros(size, bool)
            occurs[own.codes] = True
            found.append(np.flatnonzero(occurs & waiting))
            waiting[found[-1]] = False
            chunks += values.at(own.rows[found[-1]]).chunks
        codes, places = np.concatenate(found), np.zeros(size, np.int64)
        places[codes] = np.arange(len(codes))
        return pa.chunked_array(chunks, self.parts[0][0].field.type), codes, places

    @cached_property
    def numbers(self) -> NDArray:
        """For each code, its value by `as_numbers`. Codes that do not occur have 0."""
        values, codes, places = self._listed
        found = as_numbers(values)
        numbers = np.zeros(len(places), found.dtype)
        numbers[codes] = found
        return numbers

    def at(self, codes: NDArray, null: NDArray[np.bool_] | None = None) -> pa.ChunkedArray:
        """As they were exported. Where `null`, the code is ignored."""
        values, _, places = self._listed
        rows = places[codes]
        if null is not None and null.any():
            rows = np.where(null, len(values), rows)
            values = pa.chunked_array([*values.chunks, pa.nulls(1, values.type)])
        return take(values, rows)
