"""Runs generated queries through cqest and DuckDB."""

from typing import NamedTuple

import duckdb

from cqest import CqestError
from cqest.sql.syntax.clauses import UNREAD
from tests.sql.awkward_data import create_tables
from tests.sql.generator import generate
from tests.sql.oracle import difference, fallbacks, translated

QUERIES_PER_DATABASE = 50
MOST_ANSWERS = 2_000


class Outcome(NamedTuple):
    """`verdict` is `same`, `different`, `optimizer` (DuckDB agrees once that is off) or `skipped`."""

    seed: int
    sql: str
    verdict: str
    detail: str = ""
    answers: int = 0


def outcomes(conn, seeds):
    database = None
    for seed in seeds:
        if database != seed // QUERIES_PER_DATABASE:
            database = seed // QUERIES_PER_DATABASE
            schema = create_tables(conn, database)
        yield outcome(conn, seed, generate(schema, seed))


def outcome(conn, seed, query, differ=None):
    """`differ` says what is wrong with cqest's results, given the connection, the query and its answers."""
    differ = differ or _difference
    try:
        conn.sql(query.sql, params=query.params)
        expected = _listed(conn, query)
    except duckdb.Error as error:
        return Outcome(seed, query.sql, "skipped", str(error))
    if expected.num_rows > MOST_ANSWERS:
        return Outcome(seed, query.sql, "skipped", "too many answers")
    detail = differ(conn, query, expected)
    if detail is None:
        return Outcome(seed, query.sql, "same", "", expected.num_rows)
    if "INTERNAL Error" in detail:  # DuckDB now refuses all statements.
        return Outcome(seed, query.sql, "different", detail.partition("\n")[0], expected.num_rows)
    conn.execute("PRAGMA disable_optimizer")
    try:
        agrees = differ(conn, query, _listed(conn, query)) is None
    except duckdb.Error:
        agrees = False
    finally:
        conn.execute("PRAGMA enable_optimizer")
    return Outcome(seed, query.sql, "optimizer" if agrees else "different", detail, expected.num_rows)


def _needless_fallback(conn, query):
    """sqlglot must read every generated query, and a fast one needs DuckDB for its scans alone."""
    reasons = fallbacks(translated(conn, query.sql, query.params))
    is_fast = query.is_fast and conn.sql("SELECT current_setting('default_collation')").fetchall() == [("",)]
    return f"fell back: {reasons}" if reasons and (is_fast or UNREAD in str(reasons)) else None


def _listed(conn, query):
    return conn.sql(query.listing, params=query.params).to_arrow_table()


def _difference(conn, query, expected):
    try:
        return difference(conn, query.sql, expected, query.params, query.listing) or _needless_fallback(
            conn, query
        )
    except CqestError as error:
        return f"{type(error).__name__}: {error}"
