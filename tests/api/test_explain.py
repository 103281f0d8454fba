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
