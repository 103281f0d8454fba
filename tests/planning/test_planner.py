import pytest

from cqest.execution.operators import Operators
from cqest.planning.budget import Budget
from cqest.planning.planner import outline, plan, with_data
from cqest.relations.absences import searching
from cqest.relations.atoms import AtomTables
from cqest.runtime.control import Control
from tests.execution.small_queries import random_query


@pytest.mark.parametrize("method", ["exact", "fpras", "walk"])
def test_planning_leaves_a_plan_as_it_is_and_repeats_no_work(method):
    improved = 0
    for seed in range(120):
        query, control = random_query(seed), Control()
        tables = AtomTables(query.sizes)
        first = with_data(outline(query, answers=True), query, tables, control, searching).branches[0]
        sizes = Operators(control, answers=True)
        small = plan(first, method, sizes, Budget(0, 1e9, 1e9))
        fields = {**vars(small), "tried": dict(small.tried)}
        large = plan(small, method, sizes, Budget(1e7, 1e9, 1e9))
        assert vars(small) == fields and (first.bags, first.walk, first.tried) == (None, None, {})
        again = plan(large, method, sizes, Budget(1e7, 1e9, 1e9))
        assert (again.query, again.bags, again.walk) == (large.query, large.bags, large.walk), seed
        improved += (small.bags, small.walk) != (large.bags, large.walk)
    assert improved >= 10
