"""Compares cqest's count and its whole set of answers with what DuckDB returns."""

import math
import re
from collections import Counter

import pyarrow as pa

import cqest
from cqest.backends.duckdb import open_session
from cqest.runtime.control import Control

_MERGES = re.compile(
    r"(?<!IS )(?<!NOT )DISTINCT|GROUP BY|UNION(?! ALL)|EXCEPT|INTERSECT|LIMIT|USING|NATURAL", re.I
)


def translated(conn, sql, params=None, *, rows=False):
    with open_session(conn, Control()) as session:
        return session.translate(sql, params, rows=rows)


def fallbacks(query):
    """Why DuckDB runs parts of the query in full, by the name of the atom."""
    atoms = [atom for branch in query.branches for atom in (*branch.atoms, *branch.absent)]
    return {atom.name: atom.fallback for atom in atoms if atom.fallback}


def difference(conn, sql, expected, params=None):
    """What is wrong with cqest's results for `sql`, given an Arrow table of the answers. None if nothing."""
    count = cqest.estimate_cardinality(sql, conn, params=params, epsilon=0)
    if (count.value, count.exact) != (expected.num_rows, True):
        return f"counted {count.value}, but there are {expected.num_rows}"
    sample = cqest.sample_answers(sql, conn, expected.num_rows + 1, params=params, replace=False, seed=0)
    if sample.schema.types != expected.schema.types:
        return f"sampled the types {sample.schema.types}, but they are {expected.schema.types}"
    # Where equal values are merged, DuckDB may keep any one of them.
    loosely = bool(_MERGES.search(sql))
    got, wanted = _rows(sample, loosely), _rows(expected, loosely)
    if got != wanted:
        return f"sampled {list(got - wanted)[:3]} in place of {list(wanted - got)[:3]}"
    return None


def _rows(table, loosely):
    columns = [[_comparable(value, loosely) for value in column.to_pylist()] for column in table.columns]
    return Counter(zip(*columns, strict=True))


def _comparable(value, loosely):
    if isinstance(value, pa.MonthDayNano):
        return (
            ((value.months * 30 + value.days) * 86400 * 10**9 + value.nanoseconds)
            if loosely
            else tuple(value)
        )
    if isinstance(value, float):
        return repr(value + 0.0 if loosely and not math.isnan(value) else value)
    if isinstance(value, dict | list | tuple):
        return tuple(
            _comparable(part, loosely) for part in (value.items() if isinstance(value, dict) else value)
        )
    return value.lower() if loosely and isinstance(value, str) else value
