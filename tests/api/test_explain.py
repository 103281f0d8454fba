import json

import pytest

import cqest
from tests.api.shapes import EMPTY, HOPS, SHAPES


def nodes(node):
    return [node, *(below for child in node.children for below in nodes(child))]


@pytest.mark.parametrize("sql", [*SHAPES.values(), *EMPTY.values()], ids=[*SHAPES, *EMPTY])
@pytest.mark.parametrize("large", [False, True])
def test_every_shape_has_a_plan(graph, request, sql, large):
    if large:
        request.getfixturevalue("no_head_start")
    plan = cqest.explain(sql, graph)
    assert json.loads(json.dumps(plan.to_dict()))["width"] == plan.width
    assert plan.reason and plan.counted in str(plan) and not plan.fallbacks
    if plan.method == "exact":
        assert cqest.estimate_cardinality(sql, graph).exact


def test_an_acyclic_query_shows_each_table_with_its_rows(graph):
    plan = cqest.explain(f"SELECT count(*) {HOPS} WHERE b.dst > 5", graph)
    ((a, b),) = graph.sql("SELECT count(dst), count(*) FILTER (dst > 5) FROM edge").fetchall()
    assert (plan.width, plan.method) == (1, "exact")
    assert {node.atoms: node.rows for node in nodes(plan.branches[0].root)} == {("a",): a, ("b",): b}


def test_a_cycle_is_a_bag_when_small_and_a_check_when_large(graph, request):
    small = cqest.explain(SHAPES["triangles"], graph)
    assert (small.width, small.method, small.branches[0].checks) == (2, "exact", ())
    request.getfixturevalue("no_head_start")
    large = cqest.explain(SHAPES["triangles"], graph)
    assert (large.width, large.method, len(large.branches[0].checks)) == (2, "walk", 1)


def test_an_inequality_shows_as_a_check(graph, no_head_start):
    assert cqest.explain(SHAPES["output inequality"], graph).branches[0].checks == ("a.src < b.dst",)


def test_the_root_shown_is_the_one_that_runs(graph):
    graph.execute("CREATE TABLE few AS FROM edge WHERE src = 3")
    for tables in ("few a JOIN edge b", "edge b JOIN few a"):
        assert cqest.explain(f"FROM {tables} ON a.dst = b.src", graph).branches[0].root.atoms == ("b",)


@pytest.mark.parametrize("function", [cqest.explain, cqest.prepare])
def test_explain_and_prepare_take_a_timeout_and_show_progress(graph, function, capsys):
    slow = "FROM edge JOIN (FROM range(10000000000000) t(i) WHERE hash(i) = 7) ON src = i"
    with pytest.raises(cqest.LimitError, match=r"within 0\.05 s"):
        function(slow, graph, timeout=0.05)
    with pytest.raises(ValueError, match="timeout must be a positive"):
        function(slow, graph, timeout=0)
    with pytest.raises(TypeError, match="progress must be"):
        function(slow, graph, progress="yes")
    function(SHAPES["endpoints"], graph, progress=True)
    assert "cqest: 0 s" in capsys.readouterr().err


def test_the_timeout_of_prepare_does_not_outlive_it(graph):
    prepared = cqest.prepare(SHAPES["triangles"], graph, timeout=60)
    prepared._limits.started -= 3600
    assert prepared.plan.method == "exact" and prepared.estimate().exact and len(prepared.sample(3)) == 3
