import itertools
import warnings

import pytest

import cqest
from cqest.integrations.optimizers import best_join_order, pg_hints, planner_order, stats_ceb_lines
from tests.graph_queries import one
from tests.index.differential import probed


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


def test_hints_on_nested_tables_warn(graph):
    graph.execute("CREATE VIEW v AS FROM edge; CREATE TEMP TABLE t AS FROM edge")
    sql = "WITH c AS (FROM edge) FROM t JOIN v USING (src) JOIN c USING (src) JOIN (FROM edge) s USING (src)"
    for source in (graph, cqest.Index(graph)):
        with pytest.warns(cqest.CqestWarning, match="name v, c, s,"):
            pg_hints(cqest.estimate_subplans(sql, source))
        with warnings.catch_warnings(action="error"):
            order = best_join_order(sql, source)
            assert best_join_order("FROM t JOIN edge USING (src)", source).hint.startswith("/*+ Leading((")
        with pytest.warns(cqest.CqestWarning, match="name v, c, s,"):
            assert order.hint


CHAIN = "FROM edge a, edge b, edge c, edge d WHERE a.dst = b.src AND b.dst = c.src AND c.dst = d.src"
JOINS = [
    f"{CHAIN} AND a.src = 1 AND d.dst = 9",
    "SELECT count(*) FROM edge a, edge b, edge c WHERE a.src = b.dst AND a.src = c.src "
    "AND b.src < $1 AND c.dst = 1",
    "SELECT src, sum(b.dst), src + 1 FROM edge a JOIN edge b USING (src) JOIN edge c USING (src) "
    "WHERE c.dst = 4 AND src > 0 GROUP BY src HAVING src < 6 ORDER BY src DESC LIMIT 3",
    "SELECT * EXCLUDE (x), a.* FROM edge a NATURAL JOIN (SELECT src, 1 AS x FROM edge WHERE dst = 1), "
    "range(2)",
    "WITH e AS (FROM edge) SELECT DISTINCT a.dst AS k FROM e a JOIN (e b JOIN edge c ON b.src + 1 = c.dst) "
    "ON a.src = b.dst AND a.dst = b.dst WHERE k > 0 AND EXISTS (FROM edge a WHERE a.src = c.dst)",
    "FROM edge a, edge b, edge c WHERE a.src + b.src = c.dst AND a.dst = 1 AND b.dst = 4",
    "FROM edge a, edge b, edge c, edge d WHERE a.dst = c.src AND a.src < b.src AND d.src = 1 AND d.dst = 1",
    "FROM edge",
]


@pytest.mark.parametrize("sql", JOINS)
def test_the_reordered_query_has_the_same_rows(graph, sql):
    params = [3] if "$1" in sql else None
    order = best_join_order(sql, graph, params=params, epsilon=0)
    results = [graph.sql(text, params=params) for text in (sql, order.sql)]
    assert results[0].columns == results[1].columns
    assert sorted(results[0].fetchall()) == sorted(results[1].fetchall()) != []
    with probed():
        assert best_join_order(sql, cqest.Index(graph), params=params, epsilon=0) == order


def test_no_order_is_cheaper(graph):
    def costs(tables):
        if len(tables) == 1:
            yield 0
        for size in range(1, len(tables)):
            for left in map(frozenset, itertools.combinations(tables, size)):
                if left in sizes and tables - left in sizes:
                    pairs = itertools.product(costs(left), costs(tables - left))
                    yield from (sizes[tables].value + one + other for one, other in pairs)

    sizes, order = cqest.estimate_subplans(JOINS[0], graph), best_join_order(JOINS[0], graph)
    assert order.cost == min(costs(frozenset("abcd"))) < max(costs(frozenset("abcd")))
    assert "CROSS" not in order.sql + best_join_order(JOINS[1], graph, params=[3]).sql
    assert "d" in best_join_order(JOINS[6], graph).tree


def test_what_cannot_be_reordered_is_refused(graph):
    with pytest.raises(ValueError, match="4 tables"):
        best_join_order(CHAIN, graph, max_size=3)
    for sql in ("SELECT #3 FROM edge a, edge b", "SELECT (SELECT src) FROM edge a JOIN edge b USING (src)"):
        with pytest.raises(cqest.UnsupportedError):
            best_join_order(sql, graph)
