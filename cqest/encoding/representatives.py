"""The way back from a code to a row that has it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cqest.encoding.columns import hashable_type
from cqest.model.coded import Codes


@dataclass(frozen=True, eq=False)
class Representatives:
    """For each code of a variable, a row of an atom that has it."""

    codes: Codes
    size: int

    @cached_property
    def rows(self) -> Codes:
        rows = np.zeros(self.size, np.int32)
        rows[self.codes] = np.arange(len(self.codes), dtype=np.int32)
        return rows

    def ambiguous(self, column: pa.ChunkedArray) -> NDArray[np.bool_]:
        """Which codes may stand for more than one value of `column`, which has one for each row."""
        hashable = hashable_type(column.type, column.nbytes)
        if hashable is None:
            return np.bincount(self.codes, minlength=self.size) > 1
        identities = (
            column.cast(hashable).combine_chunks().dictionary_encode().indices.fill_null(-1).to_numpy()
        )
        differs = identities != identities[self.rows[self.codes]]
        return np.bincount(self.codes[differs], minlength=self.size) > 0
