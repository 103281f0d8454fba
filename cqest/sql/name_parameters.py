"""Gives every parameter a name, so that any piece of the query can be run on its own."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from cqest.sql.text import Text, fold

Params = Mapping[str, object] | Sequence[object] | None


def name_parameters(text: Text) -> Text:
    """Positional parameters become `$cq_p1`, `$cq_p2` ... As in DuckDB, `?` takes the next free number.

    >>> name_parameters(Text("SELECT ?, $1, '?', ?")).sql
    "SELECT $cq_p1 , $cq_p1 , '?', $cq_p2 "
    """
    pieces, position, highest = [], 0, 0
    for token in text.tokens:
        if token.kind == "parameter":
            name = text.sql[token.start + 1 : token.end] or str(highest + 1)
            if name.isdecimal():
                highest = max(highest, int(name))
            pieces += [text.sql[position : token.start], f"${_name(name)} "]
            position = token.end
    return Text("".join(pieces) + text.sql[position:]) if pieces else text


def parameter_values(params: Params) -> dict[str, object]:
    if isinstance(params, Mapping):
        return {_name(str(name)): value for name, value in params.items()}
    return {_name(str(number)): value for number, value in enumerate(params or (), 1)}


def original_name(column_name: str) -> str:
    """DuckDB names a column after its expression, so take the new parameter names back out."""
    return re.sub(r"\$cq_p(?=\d)", "$", column_name)


def _name(name: str) -> str:
    return f"cq_p{int(name)}" if name.isdecimal() else fold(name)
