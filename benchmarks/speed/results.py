"""The results file: `suites[suite][query]` holds the `known` count and one record for each column."""

from __future__ import annotations

import json
import os
import platform
import re
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any

from benchmarks.speed.timing import Record

Row = dict[str, Any]
Results = dict[str, Any]

OTHER = "other"
"""The column of the checkout given as `--against`."""


def load(path: Path) -> Results:
    try:
        results = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot read results from {path}: {error}") from None
    if not isinstance(results, dict) or results.keys() != {"machine", "suites"}:
        raise ValueError(f"{path} does not hold results of this benchmark")
    return results


def save(results: Results, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    unfinished.write_text(json.dumps(results), encoding="utf-8")
    unfinished.replace(path)


def describe_machine() -> str:
    processor, memory = platform.processor() or platform.machine(), ""
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[0]
    with suppress(AttributeError, ValueError):
        memory = f", {os.sysconf('SC_PAGE_SIZE') * os.sysconf('SC_PHYS_PAGES') / 2**30:.0f} GiB"
    versions = ", ".join(f"{name} {version(name)}" for name in ("cqest", "duckdb", "numba"))
    return f"{processor}, {os.cpu_count()} cores{memory}; Python {platform.python_version()}, {versions}"


def truth(row: Row) -> Any:
    """The known count, or else that of an exact baseline that finished."""
    candidates = (row.get("known"), *(row.get(name, {}).get("value") for name in ("duckdb", "expert")))
    return next((value for value in candidates if value is not None), None)


def records(row: Row) -> dict[str, Record]:
    return {column: record for column, record in row.items() if column != "known"}


def faults(row: Row) -> list[str]:
    """What must never happen: a crash, a wrong exact count, or a result that depends on the threads."""
    found, right = [], truth(row)
    for column, record in records(row).items():
        if column == OTHER:
            continue
        if "error" in record and not record.get("limit"):
            found.append(f"{column}: {record['error']}")
        certain = record.get("exact") or column in ("duckdb", "expert")
        if certain and right is not None and record.get("value", right) != right:
            found.append(f"{column}: the exact count is {record['value']}, not {right}")
    one, two = row.get("threads=1", {}), row.get("threads=2", {})
    if same_result(one, two) is False and one.get("converged", True) and two.get("converged", True):
        found.append("one seed gave two results")
    return found


def same_result(one: Record, other: Record) -> bool | None:
    if "seconds" not in one or "seconds" not in other:
        return None
    return all(one.get(key) == other.get(key) for key in ("value", "low", "high", "digest"))


def misses(row: Row) -> list[str]:
    """Intervals without the truth. Each has a chance of up to delta."""
    right = truth(row)
    return [
        f"{column}: [{record['low']:,}, {record['high']:,}] does not hold {right:,}"
        for column, record in records(row).items()
        if right is not None and "low" in record and not record["exact"]
        if not record["low"] <= right <= record["high"]
    ]
