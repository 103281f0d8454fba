import pytest

import cqest
from tests.aggregates import generator


@pytest.mark.parametrize("first", range(0, 40, 10))
def test_exact_results_are_duckdbs(conn, first):
    generator.create_tables(conn, first)
    with generator.whole_runs() as whole:
        for seed in range(first, first + 10):
            sql, keys, is_ordered = generator.query(seed)
            fault, found = generator.difference(conn, sql, keys, is_ordered, epsilon=0)
            assert fault is None and found.exact, sql
    assert not whole


def test_intervals_hold_duckdbs_results(conn):
    generator.create_tables(conn, 1)
    estimated = 0
    with generator.estimating():
        for seed in range(100, 116):
            sql, keys, is_ordered = generator.query(seed)
            fault, found = generator.difference(
                conn, sql, keys, is_ordered, epsilon=0.3, delta=1e-4, seed=seed
            )
            assert fault is None, sql
            estimated += not found.exact
    assert estimated >= 4


def test_an_index_serves_as_the_connection(conn):
    generator.create_tables(conn, 2)
    with cqest.Index(conn) as index, generator.whole_runs() as whole:
        for seed in range(200, 208):
            sql, keys, is_ordered = generator.query(seed)
            assert generator.difference(conn, sql, keys, is_ordered, source=index)[0] is None, sql
        sql = "SELECT count(*) FROM r JOIN s USING (k) WHERE r.j > 0"
        before = conn.sql(sql).to_arrow_table()["count_star()"]
        conn.execute("DELETE FROM r")
        assert cqest.estimate_aggregates(sql, index).value["count_star()"].equals(before)
    assert not whole
