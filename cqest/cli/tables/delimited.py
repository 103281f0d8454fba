"""Find the table in a CSV or TSV file, and read its cells as text."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from itertools import chain, islice, pairwise
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cqest.model.errors import CqestWarning

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "NULL", "null", "NaN", "nan", "None", "\\N")
_DELIMITERS = "\t;|,"
_ROWS_SNIFFED = 200
_MOST_TITLE_ROWS = 20
_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum):?\s*")
_NUMBER = re.compile(r"-?[0-9][0-9.,]*")


@dataclass(frozen=True)
class Cells:
    """`table` has the text columns c0, c1, ..., which the file calls `names`."""

    table: pa.Table
    names: list[str]
    delimiter: str
    path: Path


@dataclass(frozen=True)
class _Row:
    cells: list[str]
    first_line: int
    last_line: int

    @property
    def filled(self) -> list[str]:
        return [cell.strip() for cell in self.cells if cell.strip()]

    @property
    def has_numbers(self) -> bool:
        return any(map(_NUMBER.fullmatch, self.filled))


def read_cells(head: str, rest: Iterable[str], path: Path) -> Cells:
    """`head` is the start of the file's text, and `rest` the pieces after it."""
    declared = re.match(r'"?sep=(.)"?\n', head)
    if declared:
        head = head[declared.end() - 1 :]
    delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda mark: _fit(head, mark))
    rows = _rows(head, delimiter)
    if not rows:
        raise ValueError(f"{path} is empty")
    position = _header_position(rows)
    header = rows[position]
    if position:
        title = delimiter.join(rows[0].filled)[:60]
        _warn(
            f"{path}: the table starts on line {header.first_line}; the text above it, {title!r}, is skipped"
        )
    names, skipped = [cell.strip() for cell in header.cells], header.last_line
    if all(map(_NUMBER.fullmatch, names)):
        names, skipped = [""] * len(names), header.first_line - 1
        _warn(f"{path} starts with numbers and not a header, so its columns are named column0, column1, ...")
    elif header.has_numbers:
        _warn(f"{path}: line {header.first_line} holds numbers, but is taken as the header")
    elif _is_second_header(rows[position + 1 :]):
        line = rows[position + 1].first_line
        _warn(f"{path}: line {line} is read as data; remove it if it holds units or more of the header")

    body = pa.BufferOutputStream()
    for piece in chain(["\n", "".join(head.split("\n", skipped)[skipped:])], rest):
        body.write(piece.encode())
    table = _parse(body.getvalue(), len(names), delimiter, path)
    if len(names) > 1 and re.search(
        re.escape(delimiter) + r" |  *" + re.escape(delimiter), _line(head, header)
    ):
        table = pa.table([_trimmed(column) for column in table.columns], table.column_names)
    while len(names) > 1 and not names[-1] and table.columns[-1].null_count == table.num_rows:
        names, table = names[:-1], table.remove_column(len(names) - 1)  # Each line ends in a delimiter.
    if table.num_rows and _TOTAL.fullmatch(label := table.column(0)[-1].as_py() or ""):
        _warn(f"{path}: the last row, {label!r}, is read as data; remove it if it sums up the others")
    return Cells(table, [name or f"column{at}" for at, name in enumerate(names)], delimiter, path)


def _warn(message: str) -> None:
    warnings.warn(message, CqestWarning, stacklevel=1)


def _line(text: str, row: _Row) -> str:
    """The row's first line, without what is in quotes."""
    return re.sub(r'"[^"]*"', '""', text.split("\n", row.first_line)[row.first_line - 1])


def _rows(text: str, delimiter: str) -> list[_Row]:
    """The first rows that are not empty."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 0
    try:
        for cells in islice(reader, _ROWS_SNIFFED):
            rows.append(_Row(cells, line + 1, reader.line_num))
            line = reader.line_num
    except csv.Error:  # A huge cell: the rows above it are enough.
        pass
    return [row for row in rows if row.filled]


def _width(rows: list[_Row]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width), default=1)


def _fit(text: str, delimiter: str) -> float:
    """The share of the rows that the delimiter splits alike, if one of them can be a header."""
    rows = _rows(text, delimiter)
    width = _width(rows)
    alike = [row for row in rows if len(row.cells) == width]
    if width == 1:
        return 0.5 if delimiter == "," else 0.0
    # One column of decimal commas under its name is not two columns under a title.
    if alike[0] is not rows[0] and alike[0].has_numbers and not rows[0].cells[0].startswith(("#", "%")):
        return 0.1 if len(rows[0].cells) > 1 else -1.0
    return len(alike) / len(rows)


def _header_position(rows: list[_Row]) -> int:
    width = _width(rows)
    for position, (row, following) in enumerate(pairwise(rows[: _MOST_TITLE_ROWS + 1])):
        is_comment = row.cells[0].startswith(("# ", "% "))
        lone_cell = width > 1 and len(row.filled) == 1 and bool(row.cells[0].strip())
        names_follow = not following.has_numbers
        set_apart = following.first_line > row.last_line + 1
        numbers_later = any(later.has_numbers for later in rows[position + 2 :])
        is_title = (
            is_comment
            or (names_follow and (lone_cell or len(row.filled) < width / 2 or len(row.cells) < width))
            or (names_follow and set_apart and numbers_later and len(following.filled) >= len(row.filled))
            or (lone_cell and position + 2 < len(rows) and len(following.filled) < width)
        )
        if not is_title:
            return position
    return min(_MOST_TITLE_ROWS, len(rows) - 1)


def _is_second_header(rows: list[_Row]) -> bool:
    """Whether the first of these rows has no number, and a word above a column of numbers."""
    if len(rows) < 3 or rows[0].has_numbers:
        return False
    columns = zip(*([cell.strip() for cell in row.cells] for row in rows), strict=False)
    return any(top not in MISSING and all(map(_NUMBER.fullmatch, below)) for top, *below in columns)


def _parse(body: pa.Buffer, width: int, delimiter: str, path: Path) -> pa.Table:
    ragged: list[pyarrow.csv.InvalidRow] = []

    def judge(row: pyarrow.csv.InvalidRow) -> str:
        if row.text.replace(delimiter, "").strip(' \t"\x1a'):
            ragged.append(row)
            return "error"
        return "skip"

    names = [f"c{at}" for at in range(width)]
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=16 << 20),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=judge),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), null_values=[""], strings_can_be_null=True
            ),
        )
    except pa.ArrowInvalid:
        if not ragged:
            raise
        raise ValueError(
            f"{path}: the header has {width} columns, and this row has {ragged[0].actual_columns}: "
            f"{ragged[0].text[:80]!r}; remove the row, or put quotes around text that holds {delimiter!r}"
        ) from None
    return table.filter(reduce(pc.or_, (pc.is_valid(_trimmed(column)) for column in table.columns)))


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    trimmed = pc.utf8_trim_whitespace(column)
    return pc.if_else(pc.equal(trimmed, ""), None, trimmed)
