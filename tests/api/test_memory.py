import gc

import pytest

import cqest
from cqest.runtime.memory import Ledger
from tests.api.shapes import HOPS, SHAPES


@pytest.fixture
def totals(monkeypatch):
    """The ledger's total after each booking, with the collector of cycles off."""
    found, book = [], Ledger.book
    gc.collect()

    def watched(ledger, *arguments):
        book(ledger, *arguments)
        found.append(ledger.held)

    monkeypatch.setattr(Ledger, "book", watched)
    gc.disable()
    yield found
    gc.enable()


def test_tables_that_each_fit_are_refused_together(conn):
    conn.execute("CREATE VIEW edge AS SELECT i::INT src, (i * 7 % 200000)::INT dst FROM range(200000) t(i)")
    conn.execute("SET memory_limit = '30MiB'")
    sql = f"SELECT DISTINCT a.src, b.dst {HOPS}"
    assert cqest.estimate_cardinality(sql, conn, method="walk", seed=0).value == pytest.approx(2e5, rel=0.05)
    with pytest.raises(cqest.LimitError, match=r"beside the \d+ MiB in use"):
        cqest.prepare(" UNION ALL ".join([sql] * 8), conn).estimate(method="walk")


def test_plans_give_their_memory_back_without_the_garbage_collector(graph, no_head_start, totals):
    """Else the total, and the choices made by it, would depend on when that runs."""
    for name, sql in SHAPES.items():
        prepared = cqest.prepare(sql, graph)
        for method in ("auto", "fpras"):
            totals.clear()
            prepared.estimate(method=method, epsilon=0.5, seed=0)
            assert max(totals) > 0 and totals[-1] == 0, (name, method)


@pytest.mark.parametrize("shape", ["triangles", "projected cycle", "union"])
def test_a_seed_gives_the_same_on_any_threads_when_memory_decides(conn, shape):
    conn.execute("CREATE TABLE edge AS SELECT hash(i) % 700 src, hash(i, 1) % 700 dst FROM range(12000) t(i)")
    found = set()
    for threads in (1, 3):
        conn.execute(f"SET threads = {threads}")
        prepared = cqest.prepare(SHAPES[shape], conn)
        prepared._limits.memory = 6 << 20
        found |= {prepared.estimate(epsilon=0.1, seed=0).value for _ in range(2)}
    assert len(found) == 1
