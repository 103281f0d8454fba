import pytest

from cqest.counting.race import schedule


@pytest.fixture
def graph(conn):
    """A skewed graph with repeated edges and NULLs, in which a few pairs have most of the paths."""
    conn.execute("""
        CREATE TABLE edge AS
        SELECT (40 * ((i * 7919 % 997) / 997) ** 2)::INT AS src,
               nullif((40 * ((i * i % 991) / 991) ** 2)::INT, 39) AS dst
        FROM range(400) AS t(i)
    """)
    return conn


@pytest.fixture
def no_head_start(monkeypatch):
    """Tiny tables then get the plans that large ones would: checks instead of bags."""
    monkeypatch.setattr(schedule, "FIRST_BUDGET", 1000.0)
