"""Give each text column the type that all its values have, and never one that loses a distinction."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import duckdb

from cqest.cli.tables.delimited import MISSING, Cells
from cqest.integrations.quoting import identifier, literal
from cqest.model.errors import CqestWarning

_MISSING = f"({', '.join(map(literal, MISSING))})"
# No leading zero and no plus sign: 007 and +4930 are keys.
_WHOLE = r"-?(0|[1-9]\d*)"
_GROUP_SPACE = "[ '\u00a0\u202f\u2019]"
_DAY = r"\d{4}[-/]\d\d?[-/]\d\d?"
_CLOCK = r"\d\d?:\d\d(:\d\d(\.\d{1,6})?)?"
_LOCAL_DAY = r"\d\d?[-/.]\d\d?[-/.]\d{4}"
_NAMED_MONTHS = ["%d %b %Y", "%d-%b-%Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"]
_MOSTLY = 0.6
# A number whose point or comma can be read in one way only.
_TELLING = r"regexp_matches(v, '[.,]') AND NOT regexp_full_match(v, '-?[1-9]\d{0,2}[.,]\d{3}')"


@dataclass(frozen=True)
class _Reading:
    """Values that match `pattern` are `convert`ed: SQL in which {} is the text."""

    pattern: str
    convert: str

    def fits(self, text: str) -> str:
        converts = f"TRY({self.convert.replace('{}', text)}) IS NOT NULL"
        return f"(regexp_full_match({text}, {literal(self.pattern)}) AND {converts})"


def _numbers(mark: str, group: str) -> list[_Reading]:
    groups = rf"([{group}]|{_GROUP_SPACE})"
    whole = rf"({_WHOLE}|-?[1-9]\d{{0,2}}({groups}\d{{3}})+)"
    digits = f"regexp_replace({{}}, {literal(groups)}, '', 'g')"
    fraction = (
        rf"({whole}([{mark}]\d+)?|-?[{mark}]\d+)([eE][+-]\d+)?|{whole}[{mark}]\d+[eE]\d+|-?(?i:inf(inity)?)"
    )
    double = f"replace({digits}, ',', '.')::DOUBLE"
    return [
        _Reading(whole, f"{digits}::BIGINT"),
        # A whole number past 2^53 would lose digits as a DOUBLE.
        _Reading(fraction, rf"CASE WHEN NOT regexp_full_match({{}}, '-?\d{{16,}}') THEN {double} END"),
    ]


def _local_times(first: str, second: str) -> list[_Reading]:
    text = r"regexp_replace({}, '^(\d+).(\d+).(\d+)', " + rf"'\3-\{first}-\{second}')"
    return [_Reading(_LOCAL_DAY, f"{text}::DATE"), _Reading(f"{_LOCAL_DAY} {_CLOCK}", f"{text}::TIMESTAMP")]


_PLAIN = [
    _Reading(_WHOLE, "{}::BIGINT"),
    _Reading(_WHOLE, "{}::HUGEINT"),
    _Reading("(?i)true|false", "{}::BOOLEAN"),
    _Reading(_DAY, "{}::DATE"),
    _Reading(f"{_DAY}([ T]{_CLOCK})?", "{}::TIMESTAMP"),
    _Reading(rf"{_DAY}[ T]{_CLOCK}(Z|[+-]\d\d(:?\d\d)?)", "{}::TIMESTAMPTZ"),
    _Reading(r".*\d{4}", f"strptime({{}}, {_NAMED_MONTHS})::DATE"),
    _Reading(r"\d\d?:\d\d:\d\d(\.\d{1,6})?", "{}::TIME"),
]
_DECIMALS = {"point": _numbers(".", ","), "comma": _numbers(",", ".")}
_DAY_FIRST, _MONTH_FIRST = _local_times("2", "1"), _local_times("1", "2")


class _Column:
    def __init__(self, conn: duckdb.DuckDBPyConnection, source: str, position: int, label: str) -> None:
        self.label = label
        self.raw = f"c{position}"
        self._conn = conn
        self._text = f"replace(trim({self.raw}), '\N{MINUS SIGN}', '-')"
        self._values = f"FROM (SELECT {self._text} AS v FROM {source}) WHERE v NOT IN {_MISSING}"
        self.first = self.example("true")

    def example(self, condition: str) -> str | None:
        found = self._conn.execute(f"SELECT v {self._values} AND {condition} LIMIT 1").fetchall()
        return found[0][0] if found else None

    def matching(self, pattern: str) -> str | None:
        return self.example(f"regexp_full_match(v, {literal(pattern)})")

    def share(self, condition: str) -> float:
        return (
            self._conn.execute(f"SELECT avg(({condition})::INTEGER) {self._values}").fetchall()[0][0] or 0.0
        )

    def read_as(self, readings: list[_Reading]) -> str | None:
        """The SQL of the first reading that every value fits."""
        for reading in readings:
            # The first value rules most readings out without a query.
            possible = self.first is not None and re.fullmatch(reading.pattern, self.first)
            if possible and self.example(f"NOT {reading.fits('v')}") is None:
                return reading.convert.replace(
                    "{}", f"(CASE WHEN {self._text} NOT IN {_MISSING} THEN {self._text} END)"
                )
        return None


def typed_columns(
    conn: duckdb.DuckDBPyConnection,
    source: str,
    cells: Cells,
    decimal: str | None,
    is_used: Callable[[str], bool],
) -> list[str]:
    """A select list over `source`, which holds `cells.table`."""
    columns = [
        _Column(conn, source, at, f"{cells.path}: column {name!r}") for at, name in enumerate(cells.names)
    ]
    plain = [column.read_as(_PLAIN) if column.first else column.raw for column in columns]
    marks = [decimal] if decimal else ["point"] if cells.delimiter == "," else list(_DECIMALS)
    numbers = [
        {} if typed else {mark: sql for mark in marks if (sql := column.read_as(_DECIMALS[mark]))}
        for column, typed in zip(columns, plain, strict=True)
    ]
    # A column such as 1.250 reads either way. The file's other columns may show which it is.
    pairs = zip(columns, numbers, strict=True)
    shown = {
        min(readings)
        for column, readings in pairs
        if len(readings) == 1 and (decimal or column.example(_TELLING))
    }
    selected = []
    for column, name, typed, readings in zip(columns, cells.names, plain, numbers, strict=True):
        sql = typed or (
            _number(column, readings, shown, cells.delimiter, is_used(name)) if readings else None
        )
        selected.append(f"{sql or _date_or_text(column, is_used(name))} AS {identifier(name)}")
    return selected


def _number(column: _Column, readings: dict[str, str], shown: set[str], delimiter: str, used: bool) -> str:
    if len(shown) == 1 and (mark := min(shown)) in readings:
        return readings[mark]
    doubtful = column.example(r"regexp_matches(v, '[.,]')")
    if doubtful is None or column.example(_TELLING):
        return next(iter(readings.values()))
    # Semicolons go with decimal commas, and the other delimiters with points.
    usual, sign = ("comma", ",") if delimiter == ";" else ("point", ".")
    if sign in doubtful and usual in readings:
        return readings[usual]
    if used:
        raise ValueError(
            f"{column.label} holds {doubtful!r}, which may be a fraction or thousands; "
            "pass --decimal point or --decimal comma"
        )
    return column.raw


def _date_or_text(column: _Column, used: bool) -> str:
    day_first, month_first = column.read_as(_DAY_FIRST), column.read_as(_MONTH_FIRST)
    if day_first and (not month_first or column.matching(r"\d+\.\d+\.\d+.*")):
        return day_first
    if month_first and not day_first:
        return month_first
    if used and (doubt := _doubt(column, bool(day_first))):
        warnings.warn(f"{column.label} is read as text: {doubt}", CqestWarning, stacklevel=1)
    return column.raw


def _doubt(column: _Column, either_order: bool) -> str | None:
    """Why a column that looks like numbers or dates is not read as such."""
    if either_order:
        return f"{column.first!r} may have the day or the month first; write dates as 2024-12-31"
    dated = (
        r"regexp_full_match(v, '\d\d?[-/. ]+(\d\d?|\pL{3,9})[-/. ]+\d\d(\d\d)?( .*)?|\pL{3,9} \d\d?, \d{4}')"
    )
    if column.share(dated) >= _MOSTLY:
        return f"write dates such as {column.example(dated)!r} as 2024-12-31"
    if column.matching(r"0\d+"):
        return None  # Padded keys have a warning of their own.
    plain = rf"regexp_full_match(v, '-?\d+(\.\d+)?|{_DAY}.*')"
    numeric = r"regexp_full_match(v, '[-+(\p{Sc} ]*\d[-\d.,:/ \x{a0}]*[%)\p{Sc}]?')"
    if column.share(numeric) >= _MOSTLY:
        odd = column.example(f"NOT {numeric}") or column.example(f"NOT {plain}") or column.first
        return f"{odd!r} is not a plain number or date"
    return None
