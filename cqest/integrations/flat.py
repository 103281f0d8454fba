"""`Aggregates` as one table: the query's columns, and then both bounds of each aggregate."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cqest.integrations.quoting import identifier
from cqest.model.aggregates import Aggregates
from cqest.model.errors import UnsupportedError

if TYPE_CHECKING:
    import pyarrow as pa


def flat_names(names: Sequence[str], aggregated: Sequence[int]) -> list[str]:
    found = [*names, *(f"{names[at]}_{end}" for at in aggregated for end in ("low", "high"))]
    uses = Counter(name.lower() for name in found)
    if clashing := [name for name in found if uses[name.lower()] > 1]:
        raise UnsupportedError(
            f"two columns would be named {identifier(clashing[0])}, counting the bounds; rename one with AS"
        )
    return found


def flat_table(found: Aggregates) -> pa.Table:
    table = found.value
    for at in found._aggregated:
        for bounds in (found.low, found.high):
            table = table.append_column(bounds.field(at), bounds.column(at))
    return table.rename_columns(flat_names(found.value.column_names, found._aggregated))
