"""The constants whose comparison with a column is beyond doubt, as values on that column's scale.

DuckDB casts both sides to one type. Within the limits here that loses nothing, except that a decimal
number becomes the nearest DOUBLE. So the exact values may be compared instead.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Mapping
from contextlib import suppress
from datetime import date, datetime, timedelta
from fractions import Fraction
from math import isnan

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.blocks import is_integer
from cqest.sql.catalog import ColumnInfo
from cqest.sql.trees import Tree

_T = exp.DType
_MOST_DIGITS = 15
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")
_DAY = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_FORMS = {
    "date": re.compile(_DAY),
    "timestamp": re.compile(_DAY + r"( ([01][0-9]|2[0-3]):[0-9]{2}:[0-9]{2}(\.[0-9]{1,6})?)?"),
}
_TYPED = re.compile(r"(\w+)\s*'([^']*)'")
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_MICROSECONDS = {_T.DATE: 86_400_000_000, _T.TIMESTAMP: 1}

Constant = int | Fraction | float | str | datetime | None


def is_ranked(column: ColumnInfo) -> bool:
    """Whether `on_scale` knows its type."""
    kind = column.type.this
    if kind is _T.DECIMAL:
        return int(column.type.expressions[0].name) <= 18
    if kind is _T.VARCHAR:
        return not column.collated
    return kind in (_T.DOUBLE, _T.DATE, _T.TIMESTAMP) or (is_integer(column.type) and kind is not _T.INT128)


def on_scale(tree: Tree, column: ColumnInfo, parameters: Mapping[str, object]) -> int | Fraction | str | None:
    """The constant as an `IntegerColumn` of that column would hold it, or as text. None if in doubt."""
    value, kind = _constant(tree, parameters), column.type.this
    if kind is _T.VARCHAR:
        return value if type(value) is str else None
    if kind in _MICROSECONDS:
        moment = _moment(value, kind.name.lower()) if type(value) is str else value
        if type(moment) is not datetime:
            return None
        whole, rest = divmod((moment - _EPOCH) // _MICROSECOND, _MICROSECONDS[kind])
        return whole + Fraction(1, 2) if rest else whole
    if kind is _T.DOUBLE:
        if not isinstance(value, int | Fraction | float) or isnan(value):
            return None
        (bits,) = struct.unpack("q", struct.pack("d", abs(float(value))))
        return -bits if value < 0 else bits
    if not isinstance(value, int | Fraction):
        return None
    return value * 10 ** int(column.type.expressions[1].name) if kind is _T.DECIMAL else value


def _constant(tree: Tree, parameters: Mapping[str, object]) -> Constant:
    tree = trees.unbracketed(tree)
    kind = type(tree)
    if kind is exp.Neg:
        value = _constant(tree.this, parameters)
        return -value if isinstance(value, int | Fraction | float) else None
    if kind is exp.Cast:
        value, name = _constant(tree.this, parameters), tree.args["to"].args.get("kind")
        return _moment(value, name.name.lower()) if type(value) is str and name else None
    if kind is not exp.Literal:
        return None
    text = tree.this
    if tree.is_string:
        return text
    if number := _NUMBER.fullmatch(text):
        is_short = len(text.lstrip("-")) - bool(number[1]) <= _MOST_DIGITS
        return None if not is_short else Fraction(text) if number[1] else int(text)
    if typed := _TYPED.fullmatch(text):
        return _moment(typed[2], typed[1].lower())
    return _given(parameters.get(text[1:].lower())) if text[0] == "$" else None


def _given(value: object) -> Constant:
    if type(value) is date:
        return datetime(value.year, value.month, value.day)
    if type(value) is datetime:
        return None if value.tzinfo else value
    if type(value) is int:
        return value if abs(value) < 10**_MOST_DIGITS else None
    return value if type(value) is float or type(value) is str else None


def _moment(text: str, type_name: str) -> datetime | None:
    if type_name in _FORMS and _FORMS[type_name].fullmatch(text):
        with suppress(ValueError):
            return datetime.fromisoformat(text)
    return None
