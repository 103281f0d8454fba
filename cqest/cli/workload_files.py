"""Read a workload: queries with names, and with true counts where they are given."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from decimal import Decimal, InvalidOperation
from fnmatch import fnmatchcase
from itertools import pairwise
from pathlib import Path

from cqest.model.errors import CqestWarning
from cqest.runtime.textfiles import read_text

_NUMBER = r"\s*([0-9][0-9.eE+]*)\s*"
_TRUTH_FIRST = re.compile(rf"{_NUMBER}\|\|\s*((?i:SELECT|WITH|FROM)\b.*)")
_NUMBERS_LAST = re.compile(rf"(.*;)\s*\|\|{_NUMBER}(?:\|\|{_NUMBER})?")
_SQL_KEYS = ("sql", "query")
_TRUTH_KEYS = ("truth", "computed", "cardinality")


@dataclass(frozen=True)
class Item:
    """One query. `error` says why its line could not be read."""

    name: str
    sql: str
    truth: int | None = None
    error: str | None = None


def read_workload(path: Path, encoding: str | None, pattern: str) -> list[Item]:
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() == ".sql" and file.name[0] != "."]
        files.sort(key=lambda file: re.sub(r"[0-9]+", lambda digits: digits[0].zfill(20), file.name))
        items = [item for file in files for item in _folder_items(file, encoding)]
    else:
        items = _file_items(path, encoding)
    if not items:
        raise ValueError(f"{path} holds no {'.sql files with ' * path.is_dir()}queries")
    chosen = [item for item in items if fnmatchcase(item.name, pattern)]
    if not chosen:
        raise ValueError(f"no query is named like {pattern!r}; the first is {items[0].name!r}")
    return chosen


def _folder_items(path: Path, encoding: str | None) -> list[Item]:
    try:
        return _file_items(path, encoding)
    except ValueError as error:
        return [Item(path.stem, "", error=str(error))]


def _file_items(path: Path, encoding: str | None) -> list[Item]:
    text = read_text(path, encoding=encoding)
    if path.suffix.lower() in (".jsonl", ".ndjson", ".json") or text.lstrip().startswith(("{", "[")):
        items = list(_json_items(text))
    elif any(_TRUTH_FIRST.fullmatch(line) or _NUMBERS_LAST.fullmatch(line) for line in _lines(text)):
        items = _barred_items(text, path)
    else:
        items = [Item("", statement) for statement in _statements(text)]
    return [
        replace(item, name=item.name or (path.stem if len(items) == 1 else f"{path.stem}_{number}"))
        for number, item in enumerate(items, 1)
    ]


def _statements(text: str) -> Iterator[str]:
    """Split at semicolons. A parser would give up on the whole file for one bad query."""
    encoded = f"{text}\n;".encode()
    start = None
    for offset in _token_offsets(encoded):
        if encoded[offset] != ord(";"):
            start = offset if start is None else start
        elif start is not None:
            if statement := encoded[start:offset].decode().strip():
                yield statement
            start = None


def _token_offsets(encoded: bytes) -> Iterator[int]:
    """Where DuckDB's tokens start, without comments, in a text that ends with a semicolon of its own."""
    import duckdb  # Not at the top, so that --help stays quick.

    done = 0
    while done < len(encoded):
        *tokens, (last, _) = duckdb.tokenize(encoded[done:].decode())
        yield from (done + offset for offset, kind in tokens if kind != duckdb.token_type.comment)
        # If this is not the semicolon, it opens a quote or comment that never ends: one query's fault.
        yield done + last
        done += last + 1


def _lines(text: str) -> list[str]:
    lines = (line.strip() for line in text.split("\n"))
    return [line for line in lines if line and not _is_comment(line)]


def _is_comment(line: str) -> bool:
    return line.startswith(("--", "#")) or (line.startswith("/*") and line.endswith("*/"))


def _barred_items(text: str, path: Path) -> list[Item]:
    """A query a line: `truth||sql`, `sql;||truth`, `sql;||query number||truth` or `sql;||query number`."""
    lines = _lines(text)
    endings = [_NUMBERS_LAST.fullmatch(line) for line in lines]
    lone = [int(found[2]) for found in endings if found and not found[3] and found[2].isdigit()]
    # STATS-CEB ends each sub-plan with the number of its query, which must not pass for its count.
    numbered = (
        len(lone) == len(lines) > 1
        and (lone[0] == 0 or len(lone) >= 10)
        and all(after - before in (0, 1) for before, after in pairwise(lone))
    )
    if numbered:
        warnings.warn(
            f"the numbers after || in {path} run from {lone[0]} to {lone[-1]} in order, so they are taken as "
            "query numbers; if they are true counts, write each line as count||query",
            CqestWarning,
            stacklevel=1,
        )
    items = []
    for line, ending in zip(lines, endings, strict=True):
        if first := _TRUTH_FIRST.fullmatch(line):
            items.append(_item("", ending[1].partition("||")[2] if ending else first[2], first[1]))
        elif ending:
            items.append(_item("", ending[1], None if numbered else ending[3] or ending[2]))
        else:
            items.append(Item("", line))
    return items


def _json_items(text: str) -> Iterator[Item]:
    """JSON Lines, or one array, or objects that spread over several lines."""
    decoder = json.JSONDecoder(parse_float=Decimal)
    visible = re.compile(r"[^\s\ufeff]")
    position = 0
    while start := visible.search(text, position):
        try:
            value, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            line = text.count("\n", 0, start.start()) + 1
            yield Item("", "", error=f"line {line} is not JSON: {error.msg}")
            position = text.find("\n", start.start()) + 1 or len(text)
            continue
        yield from map(_json_item, value if isinstance(value, list) else [value])


def _json_item(record: object) -> Item:
    values = {key.strip().lower(): value for key, value in record.items()} if isinstance(record, dict) else {}
    name = "" if values.get("name") is None else str(values["name"])
    sql = next((values[key] for key in _SQL_KEYS if isinstance(values.get(key), str)), None)
    if sql is None:
        return Item(name, "", error='each record must be an object with the query under "sql"')
    return _item(
        name, sql, next((values[key] for key in _TRUTH_KEYS if values.get(key) not in (None, "")), None)
    )


def _item(name: str, sql: str, truth: object) -> Item:
    if truth is None:
        return Item(name, sql)
    try:
        number = Decimal(str(truth))
        # The text "1.000" may be a thousand.
        grouped = isinstance(truth, str) and re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3}", truth)
        if number.is_finite() and number >= 0 and number == number.to_integral_value() and not grouped:
            return Item(name, sql, int(number))
    except InvalidOperation:
        pass
    return Item(name, sql, error=f"the truth must be a whole number in plain digits, not {str(truth)!r}")
