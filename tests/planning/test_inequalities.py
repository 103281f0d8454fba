import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

import cqest
from cqest.counting.race import schedule
from cqest.execution.problem import QueryProblem
from cqest.model.coded import CodedAtom, CodedBranch, CodedPredicate, CodedQuery
from cqest.model.query import Comparison
from cqest.planning.inequalities import join_inequalities, range_tree
from cqest.planning.planner import outline
from cqest.relations.atoms import AtomTables
from cqest.relations.checks import passing
from cqest.relations.reduce import reduce_query
from cqest.runtime.control import Control
from tests.api.shapes import rows_of, true_count
from tests.execution.small_queries import OPERATORS, brute_force, named
from tests.sql.oracle import translated


def random_pair(seed):
    """Two tables that share the key 0, with one to three inequalities, and the pairs of rows that pass."""
    rng = np.random.default_rng(seed)
    size, rows = int(rng.choice([2, 9, 200])), rng.integers(1, 90, 2)
    keys = [rng.integers(0, rng.integers(1, 4), n, np.int32) for n in rows]
    values = {v: rng.integers(0, size, rows[v // 4], np.int32) for v in (1, 2, 3, 4, 5, 6)}
    passes, comparisons = keys[0][:, None] == keys[1], []
    for _ in range(rng.integers(1, 4)):
        left, right, strict = int(rng.integers(1, 4)), int(rng.integers(4, 7)), rng.random() < 0.5
        lesser, greater = values[left][:, None], values[right][None, :]
        if rng.random() < 0.5:
            left, right, lesser, greater = right, left, greater, lesser
        passes &= lesser < greater if strict else lesser <= greater
        comparisons.append(Comparison(left, "<" if strict else "<=", right, "compared"))
    atoms = tuple(
        CodedAtom("t", {0: keys[i], **{v: values[v] for v in values if v // 4 == i}}, int(rows[i]), True)
        for i in (0, 1)
    )
    branch = CodedBranch(atoms, tuple(range(7)), comparisons=tuple(comparisons))
    return CodedQuery((branch,), (3, *[size] * 6), {}), passes


def test_each_pair_that_passes_meets_at_exactly_one_node():
    for seed in range(150):
        query, passes = random_pair(seed)
        problem = QueryProblem(query, outline(query, answers=True), Control(threads=1))
        (branch,) = problem.plan.branches
        joined = join_inequalities(branch.query, math.inf)
        assert joined.is_empty or not joined.checks, seed
        problem.plan = replace(problem.plan, branches=(replace(branch, query=joined),))
        listing = problem.exact(math.inf)
        assert listing.count == passes.sum(), seed
        for answers in problem.split(listing.unrank(np.arange(listing.count))):
            found = np.zeros_like(passes)
            found[answers.rows[0], answers.rows[1]] = True
            assert (found == passes).all(), seed


def random_tree(seed):
    """Three or four tables, each compared with an earlier one or joined to it, and at times a predicate."""
    rng, size = np.random.default_rng(seed), 4
    columns, comparisons = [{0: None, 1: None}], []
    for table in range(1, rng.integers(3, 5)):
        theirs, own = list(columns[rng.integers(table)]), [2 * table, 2 * table + 1]
        columns.append(dict.fromkeys(own + theirs[: rng.integers(2)]))
        for side in range(rng.integers(3)):
            comparisons.append(
                Comparison(own[side], str(rng.choice(list(OPERATORS))), theirs[side], "compared")
            )
    atoms = tuple(
        CodedAtom("t", {v: rng.integers(0, size, 7, np.int32) for v in some}, 7, True) for some in columns
    )
    predicates = (CodedPredicate((1, 5), lambda codes: codes[0] + codes[1] != 3, "tested"),) * (seed % 2)
    branch = CodedBranch(atoms, tuple(range(2 * len(atoms))), (), tuple(comparisons), predicates)
    return CodedQuery((branch,), (size,) * 8, {})


@pytest.mark.parametrize("room", [0, math.inf])
def test_a_tree_of_ranges_numbers_each_answer_once(room):
    trees = 0
    for seed in range(40):
        query = random_tree(seed)
        problem = QueryProblem(query, outline(query, answers=True), Control(threads=1))
        (branch,) = problem.plan.branches
        ranges, _ = range_tree(branch.query, math.inf, room)
        if ranges is None or not ranges.count:
            continue
        trees += 1
        # One at a time or all at once, a number means the same row.
        values, last = ranges.values(np.arange(ranges.count)), ranges.values(np.array([ranges.count - 1]))
        assert all(last.columns[v][0] == column[-1] for v, column in values.columns.items()), seed
        answers = problem.parts[0].answers(values.take(passing(ranges.checks, values)))
        assert sorted(named(problem, answers)) == sorted(brute_force(query)), seed
    assert trees > 20


def test_a_count_that_passes_a_word_is_still_exact(conn):
    conn.execute("CREATE TABLE t AS SELECT i AS x FROM range(2000) r(i)")
    for length in (6, 7):
        tables = ", ".join(f"t t{place}" for place in range(length))
        rising = " AND ".join(f"t{place}.x <= t{place + 1}.x" for place in range(length - 1))
        estimate = cqest.estimate_cardinality(f"FROM {tables} WHERE {rising}", conn, epsilon=0)
        assert estimate.value == math.comb(2000 + length - 1, length)


def test_links_that_pass_the_limit_leave_the_query_as_it_is():
    values = np.arange(1000, dtype=np.int32)
    atoms = tuple(CodedAtom("t", {variable: values}, 1000, False) for variable in (0, 1))
    branch = CodedBranch(atoms, (0, 1), comparisons=(Comparison(0, "<", 1, "compared"),))
    query = reduce_query(AtomTables((1000, 1000)).join_query(branch, Control(), answers=False))
    assert join_inequalities(query, 5_000) is query
    assert not join_inequalities(query, 12_000).checks


BANDS = {
    "between": "SELECT a.x, b.x FROM span a, span b WHERE b.x BETWEEN a.x AND a.y",
    "overlap": "SELECT a.x, b.x FROM span a, span b WHERE a.x <= b.y AND b.x <= a.y",
    "inside": "SELECT a.x, b.x FROM span a, span b WHERE a.x < b.x AND b.y < a.y",
    "keyed": "SELECT a.x, b.x FROM span a JOIN span b USING (k) WHERE b.x BETWEEN a.x - 9 AND a.y",
    "projected": "SELECT DISTINCT a.x, b.k FROM span a, span b WHERE b.x BETWEEN a.x AND a.y",
    "exists": "SELECT x, y FROM span a WHERE EXISTS (FROM span b WHERE a.x < b.x AND b.y < a.y)",
    "chain": (
        "SELECT a.x, c.x FROM span a, span b, span c "
        "WHERE b.x BETWEEN a.x AND a.y AND c.x BETWEEN b.x AND b.y"
    ),
}


@pytest.mark.parametrize("band", BANDS)
def test_a_narrow_band_is_counted_and_sampled_though_its_product_does_not_fit(conn, band):
    conn.execute("CREATE TABLE span AS SELECT i AS x, i + i * i % 7 AS y, i % 3 AS k FROM range(8000) t(i)")
    conn.execute("SET memory_limit = '200MB'")
    sql, truth = BANDS[band], true_count(conn, BANDS[band])
    assert cqest.estimate_cardinality(sql, conn, epsilon=0).value == truth
    for method in ("auto", "walk"):
        estimate = cqest.estimate_cardinality(sql, conn, method=method, seed=0, delta=0.01)
        assert estimate.converged and estimate.low <= truth <= estimate.high
    assert set(rows_of(cqest.sample_answers(sql, conn, 500, seed=0))) <= set(conn.sql(sql).fetchall())


def test_the_first_trials_do_not_search_the_whole_product_for_witnesses(conn):
    conn.execute("CREATE TABLE span AS SELECT i AS x, i + i * i % 7 AS y, i % 50 AS k FROM range(30000) t(i)")
    sql = "SELECT DISTINCT a.k, b.k FROM span a, span b WHERE a.x < b.x AND a.y > b.y"
    prepared = cqest.prepare(sql, conn)
    walk = prepared._problem("auto", Control(), answers=False).walk(schedule.FIRST_BUDGET)
    assert walk.run(64, np.random.default_rng(0), False).work < 10 * schedule.FIRST_BUDGET
    estimate = prepared.estimate(seed=0)
    assert estimate.converged and estimate.low <= true_count(conn, sql) <= estimate.high
    assert prepared.plan.branches[0].root.rows


@pytest.mark.parametrize(
    "columns",
    [
        ["i::INT", "(i / 4)::DECIMAL(9, 2)", "(i / 3)::DECIMAL(18, 5)", "i / 3"],
        ["2 ** 53 + i", "9007199254740992 + i", "9007199254740992.5 + i"],
        [
            "DATE '2020-03-25' + i::INT",
            "TIMESTAMP '2020-03-25' + INTERVAL (18 * i) HOUR",
            "TIMESTAMPTZ '2020-03-25' + INTERVAL (23 * i) HOUR",
        ],
    ],
    ids=["numbers", "numbers that doubles round", "moments"],
)
def test_between_over_mixed_types_is_two_inequalities_in_duckdbs_common_type(conn, columns):
    listed = ", ".join(f"{sql} AS c{place}" for place, sql in enumerate(columns))
    conn.execute(f"SET TimeZone = 'Europe/Berlin'; CREATE TABLE t AS SELECT {listed} FROM range(9) r(i)")
    for value, low, high in product(range(len(columns)), repeat=3):
        sql = f"FROM t a, t b, t c WHERE a.c{value} BETWEEN b.c{low} AND c.c{high}"
        assert len(translated(conn, sql).branches[0].comparisons) == 2, sql
        assert cqest.estimate_cardinality(sql, conn, epsilon=0).value == true_count(conn, sql), sql
