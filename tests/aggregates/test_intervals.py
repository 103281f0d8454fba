import math
from unittest.mock import patch

import numpy as np
import pytest

import cqest
from benchmarks.aggregates import coverage
from benchmarks.workloads import path
from cqest.counting.least_ranks import counts_between, ranks_needed
from cqest.execution.aggregates import solver, trials
from cqest.execution.aggregates.cells import Cells
from cqest.runtime.control import OutOfTime
from tests.aggregates.generator import create_tables, difference, estimating, rows_of

CYCLES = f"{path(3)} AND e3.dst = e1.src"


@pytest.fixture
def tables(conn):
    coverage.create_tables(conn)
    return conn


def misses(conn, case, seeds):
    """The shares of the cells that were estimated, that missed their interval, and that missed epsilon."""
    return np.mean(list(coverage.outcomes(conn, case, range(seeds), 0.2, 0.1)), axis=(0, 2))


@pytest.mark.parametrize("case", coverage.CASES, ids=lambda case: case[0])
def test_intervals_hold_on_heavy_tails_and_mixed_signs(tables, case):
    estimated, *missed = misses(tables, case, 8)
    assert estimated > 0.2 and max(missed) <= 0.125


def test_a_walk_that_ignored_its_steering_would_fail(tables):
    add = trials.Totals.add
    with patch.object(trials.Totals, "add", lambda self, g, x, *rest: add(self, g, np.ceil(x), *rest)):
        assert misses(tables, coverage.CASES[1], 4)[1] == 1


@pytest.mark.parametrize("count", [130, 400, 10**6])
def test_the_interval_from_least_ranks_has_its_level_and_no_more(count):
    k = ranks_needed(0.2, 0.1)
    ranks = np.random.default_rng(0).beta(k, count - k + 1, 20_000)
    low, high = counts_between(ranks, k, 10**7, 0.2, 0.1)
    assert 0.05 < np.mean((count < low) | (count > high)) < 0.105
    assert (0.8 * high <= 1.2 * low).all()


@pytest.mark.parametrize(
    "clauses",
    ["HAVING n >= 100", "ORDER BY n DESC, 1 LIMIT 2", "HAVING n / 2 < 20 ORDER BY -n, 1 LIMIT 2 OFFSET 1"],
)
def test_groups_that_intervals_leave_undecided_are_computed_exactly(tables, clauses):
    sql = f"SELECT least(e1.src // 6, 8), count(*) AS n {CYCLES} GROUP BY 1 {clauses}"
    with estimating(), patch.object(Cells, "settle", autospec=True, side_effect=Cells.settle) as settle:
        for seed in range(3):
            fault, found = difference(tables, sql, 1, epsilon=0.5, delta=0.001, seed=seed)
            assert fault is None and found.complete and not found.exact
    assert settle.called and all(len(call.args[1]) < 9 for call in settle.call_args_list)


def test_the_first_groups_are_the_true_ones_where_a_setting_reverses_the_order(tables):
    tables.execute("SET default_order = 'desc'")
    sql = f"SELECT least(e1.src // 6, 8), count(*) AS n {CYCLES} GROUP BY 1 ORDER BY n, 1 LIMIT 4"
    with estimating():
        for seed in range(4):
            assert difference(tables, sql, 1, epsilon=0.6, delta=0.001, seed=seed)[0] is None


def test_decimals_of_a_group_that_is_made_exact_are_not_rounded_as_floats(tables):
    sql = f"SELECT e1.src // 30, count(*) * 0.1 AS n, ceil(100 * sum(e2.src * 0.01)) {CYCLES} GROUP BY 1"
    ((count,),) = tables.sql(f"SELECT count(*) {CYCLES} AND e1.src >= 60").fetchall()
    added = next(d for d in range(1, 99) if count * 0.1 + d / 100 != (10 * count + d) / 100)
    sql += f" HAVING n + 0.{added:02} = {(10 * count + added) / 100} OR n > 20"
    with estimating():
        fault, found = difference(tables, sql, 1, epsilon=0.3, delta=0.001, seed=0)
    assert fault is None and not found.exact and found.value.column(0).to_pylist()[-1] == 2


def test_a_distinct_count_with_unequal_ends_still_takes_the_least_ranks(tables):
    sql = "SELECT person, count(DISTINCT post % 500) FROM likes JOIN posts USING (topic) "
    with estimating():
        fault, found = difference(
            tables, sql + "WHERE post % 500 <> person GROUP BY 1", 1, epsilon=0.6, delta=1e-4, seed=0
        )
    low, high = (table.column(1).to_numpy() for table in (found.low, found.high))
    assert fault is None and (low < high).any() and (low[high < 30] == high[high < 30]).all()


def test_extremes_over_a_cycle_are_found_among_the_best_values(tables):
    with estimating():
        for keys in ("", "e1.src % 20, e2.dst % 3,"):
            sql = f"SELECT {keys} min(e2.src), max(e2.src::VARCHAR) {CYCLES} GROUP BY ALL"
            fault, found = difference(tables, sql, keys.count(","))
            assert fault is None and found.exact


def test_extremes_that_many_answers_share_need_only_one_of_them(conn):
    conn.execute("CREATE TABLE edge AS SELECT a.range AS src, b.range AS dst FROM range(150) a, range(150) b")
    value, cycles = "(e1.src < 99)::INT * (e1.dst % 3)", f"{path(5)} AND e5.dst = e1.src"
    with patch.object(solver.exact, "extreme", side_effect=solver.exact.extreme) as extreme:
        found = cqest.estimate_aggregates(f"SELECT e1.src > 99, max({value}) {cycles} GROUP BY 1", conn)
    assert found.exact and rows_of(found.value) == [(False, 2), (True, 0)] and not extreme.called


@pytest.mark.parametrize("value", ["(e1.src < 5)::INT * e3.src", "(e1.src < 5)::INT * e3.src + 0 * e2.dst"])
def test_a_large_group_of_zeros_needs_no_exact_sum(conn, value):
    conn.execute("CREATE TABLE edge AS SELECT a.range AS src, b.range AS dst FROM range(150) a, range(150) b")
    sql = f"SELECT e1.src > 9, sum({value}) {path(5)} AND e5.dst = e1.src GROUP BY 1"
    with patch.object(solver.exact, "total", side_effect=solver.exact.total) as total:
        found = cqest.estimate_aggregates(sql, conn, epsilon=0.2, seed=0, timeout=None)
    (_, low), (_, high) = rows_of(found.low)[0], rows_of(found.high)[0]
    assert low < 5 * 150**4 * 74.5 < high and rows_of(found.low)[1] == rows_of(found.high)[1] == (True, 0)
    assert found.converged and all(not call.args[1].groups.count for call in total.call_args_list)


def test_short_trials_in_a_group_of_zeros_soon_give_way_to_the_exact_sum(tables):
    create_tables(tables, 20004)
    pairs = "SELECT DISTINCT c.i, b.i FROM r a LEFT JOIN s b ON a.k = b.k AND b.i > 0 JOIN t c ON a.j = c.j"
    add, sql = trials.Totals.add, f"SELECT x, sum(x) FROM ({pairs}) p(x, y) GROUP BY x"
    with estimating(), patch.object(trials.Totals, "add", autospec=True, side_effect=add) as added:
        assert difference(tables, sql, 1, epsilon=0.3, seed=0, timeout=None)[0] is None
    assert 0 < sum(len(call.args[1]) for call in added.call_args_list) < 5_000_000


def test_a_sum_that_only_bags_past_the_memory_could_show_to_be_0_still_ends(conn):
    conn.execute("CREATE TABLE edge AS SELECT hash(i) % 900 src, hash(-i) % 900 dst FROM range(30000) r(i)")
    conn.execute("ALTER TABLE edge ADD x INT DEFAULT 7; SET memory_limit = '30MB'")
    sql = f"SELECT sum(e1.x - e3.x) {path(4)} AND e4.dst = e1.src"
    with (
        patch("cqest.execution.aggregates.walked._LONGEST_SEARCH", 1e8),
        pytest.warns(cqest.CqestWarning, match="its sum is 0.*raise .*memory_limit"),
    ):
        found = cqest.estimate_aggregates(sql, conn, seed=0, timeout=None)
    assert not found.converged and rows_of(found.low) <= [(0,)] <= rows_of(found.high)


def test_a_seed_gives_the_same_on_any_threads(tables):
    results = []
    for threads in (1, 3):
        tables.execute(f"SET threads = {threads}")
        with estimating():
            results.append(
                cqest.estimate_aggregates(
                    "SELECT side, avg(signed) FROM pairs GROUP BY 1", tables, seed=4, epsilon=0.2
                )
            )
    assert results[0].value.equals(results[1].value) and not results[0].low.equals(results[0].high)


def test_nan_and_infinities_spoil_only_their_own_groups(tables):
    tables.execute("UPDATE vertex SET heavy = 'inf' WHERE id = 2")
    with estimating():
        fault, found = difference(
            tables, "SELECT side, sum(heavy) FROM pairs GROUP BY 1", 1, epsilon=0.2, seed=0
        )
    (_, infinite), (_, low) = rows_of(found.low)
    assert fault is None and infinite == math.inf and low < rows_of(found.high)[1][1] < math.inf


def test_a_timeout_returns_the_wider_intervals(tables):
    def never(self, cell, aim, feed, budget):
        if feed in tried:
            raise OutOfTime("no time")
        tried.append(feed)

    tried, sql = [], f"SELECT e1.src // 40, sum(e2.src) {CYCLES} GROUP BY 1 ORDER BY 1"
    with (
        estimating(),
        patch.object(solver.Solver, "_within", never),
        pytest.warns(cqest.CqestWarning, match="time ran out"),
    ):
        found = cqest.estimate_aggregates(sql, tables, epsilon=0.001, seed=0)
    assert not found.converged and "NOT converged" in str(found)
    for truth, low, high in zip(
        tables.sql(sql).fetchall(), rows_of(found.low), rows_of(found.high), strict=True
    ):
        assert low[1] < truth[1] < high[1]
