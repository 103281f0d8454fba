"""Compares cqest's count and its whole set of answers with what DuckDB returns."""

import math
import re
from collections import Counter
from contextlib import suppress

import duckdb
import pyarrow as pa
import pyarrow.compute as pc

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


def difference(conn, sql, expected, params=None, listing=None, index=None):
    """What is wrong with cqest's results for `sql`, given an Arrow table of the answers. None if nothing.

    `listing` is the query that gave the table, if that is not `sql`. cqest reads `index`, if there is one.
    """
    count = cqest.estimate_cardinality(sql, index or conn, params=params, epsilon=0)
    if (count.value, count.exact) != (expected.num_rows, True):
        return f"counted {count.value}, but there are {expected.num_rows}"
    sample = cqest.sample_answers(
        sql, index or conn, expected.num_rows + 1, params=params, replace=False, seed=0
    )
    if sample.schema.types != expected.schema.types:
        return f"sampled the types {sample.schema.types}, but they are {expected.schema.types}"
    # Where equal values are merged, DuckDB may keep any one of them.
    loosely = bool(_MERGES.search(listing or sql))
    got, wanted = _rows(sample, loosely), _rows(expected, loosely)
    if got != wanted and loosely:
        caseless = _caseless_columns(conn, listing or sql, params, expected)
        got, wanted = _rows(sample, loosely, caseless), _rows(expected, loosely, caseless)
    if got != wanted:
        return f"sampled {list(got - wanted)[:3]} in place of {list(wanted - got)[:3]}"
    return None


def _caseless_columns(conn, sql, params, table):
    """Those of text in which DuckDB itself takes 'a' for 'A'."""
    names = ", ".join(f"c{index}" for index in range(table.num_columns))
    caseless = set()
    for index, type_ in enumerate(table.schema.types):
        if pa.types.is_string(type_):
            no_value = f"(SELECT c{index} FROM ({sql.strip().rstrip(';')}\n) t({names}) LIMIT 0)"
            with suppress(duckdb.ConversionException):  # A UUID is no text.
                if conn.execute(f"SELECT coalesce({no_value}, 'a') = 'A'", params).fetchall()[0][0]:
                    caseless.add(index)
    return caseless


def _rows(table, loosely, caseless=()):
    table = [pc.utf8_lower(column) if at in caseless else column for at, column in enumerate(table.columns)]
    columns = [[_comparable(value, loosely) for value in column.to_pylist()] for column in table]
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
    return value
