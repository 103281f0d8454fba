import cqest
from benchmarks.polynomial import build_chain


def test_the_closed_form_is_what_duckdb_counts(conn):
    sql, count = build_chain(conn, 4)
    assert conn.execute(f"SELECT count(*) FROM ({sql})").fetchone() == (count,)


def test_fpras_converges_on_the_hard_chain(conn):
    sql, count = build_chain(conn, 20)
    estimate = cqest.estimate_cardinality(sql, conn, method="fpras", epsilon=0.4, seed=1)
    assert (estimate.converged, estimate.exact, estimate.bounds) == (True, False, "proven")
    assert estimate.low <= count <= estimate.high
    assert abs(estimate.value - count) <= 0.4 * count
