import pytest

import cqest
from cqest.integrations.optimizers import pg_hints, planner_order, stats_ceb_lines
from tests.graph_queries import one


def test_the_order_is_postgresqls(graph):
    sql = "FROM edge pl, edge p, edge u, edge b WHERE p.src = pl.dst AND u.src = p.dst AND u.src = b.dst"
    subplans = cqest.estimate_subplans(sql, graph)
    order = ["pl", "p", "u", "b", "pl p", "p u", "p b", "u b", "pl p u", "pl p b", "p u b", "pl p u b"]
    assert [" ".join(aliases) for aliases in planner_order(subplans)] == order
    lines = stats_ceb_lines(subplans).splitlines()
    assert len(lines) == 8
    assert int(lines[2]) == one(graph, "SELECT count(*) FROM edge p, edge b WHERE p.dst = b.dst")


def test_hints(graph):
    subplans = cqest.estimate_subplans('FROM edge A, edge "my ""b""" WHERE a.dst = "my ""b""".src', graph)
    rows = one(graph, "SELECT count(*) FROM edge a, edge b WHERE a.dst = b.src")
    assert pg_hints(subplans) == f'/*+\n  Rows(a "my ""b""" #{rows})\n*/'


def test_an_alias_cannot_end_the_hint(graph):
    with pytest.raises(ValueError, match="rename it"):
        pg_hints(cqest.estimate_subplans('FROM edge a JOIN edge "*/" USING (src)', graph))
