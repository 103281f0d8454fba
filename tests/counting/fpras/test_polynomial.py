import pytest

import cqest
from benchmarks.polynomial import CHAINS, build_chain, build_hopeless_chain


@pytest.mark.parametrize("chain", CHAINS)
def test_the_closed_form_is_what_duckdb_counts(conn, chain):
    sql, count = CHAINS[chain](conn, 4 if chain == "pairs" else 2)
    assert conn.execute(f"SELECT count(*) FROM ({sql})").fetchone() == (count,)


def test_fpras_converges_on_the_hard_chain(conn):
    sql, count = build_chain(conn, 20)
    estimate = cqest.estimate_cardinality(sql, conn, method="fpras", epsilon=0.4, seed=1)
    assert (estimate.converged, estimate.exact, estimate.bounds) == (True, False, "proven")
    assert estimate.low <= count <= estimate.high
    assert abs(estimate.value - count) <= 0.4 * count


def test_auto_reaches_the_fpras_where_the_walk_is_hopeless(conn):
    sql, count = build_hopeless_chain(conn, 44)
    estimate = cqest.estimate_cardinality(sql, conn, epsilon=0.3, seed=1)
    assert (estimate.method, estimate.converged, estimate.bounds) == ("fpras", True, "proven")
    assert estimate.low <= count <= estimate.high


def test_an_offset_near_the_count_goes_back_to_the_exact_count(conn):
    sql, count = build_hopeless_chain(conn, 30)
    estimate = cqest.estimate_cardinality(f"{sql} OFFSET {count - 1000}", conn, seed=1)
    assert (estimate.value, estimate.exact) == (1000, True)
