"""The shape of a translation, which speed depends on, and what surrounds it: sources, parameters, limits."""

import subprocess
import sys

import pandas as pd
import pytest

import cqest
from cqest.backends.duckdb import open_session
from cqest.backends.duckdb.dialect import write
from cqest.runtime.control import Control
from cqest.sql.syntax import limits
from tests.sql.oracle import difference, fallbacks, translated


@pytest.fixture
def conn(conn):
    conn.execute("CREATE TABLE e AS FROM (VALUES (1, 2), (2, 3), (2, 1), (3, 3), (3, NULL)) t(src, dst)")
    return conn


def count(conn, sql, params=None):
    return cqest.estimate_cardinality(sql, conn, params=params, epsilon=0).value


def assert_like_duckdb(conn, sql, params=None):
    assert difference(conn, sql, conn.sql(sql, params=params).to_arrow_table(), params) is None


def test_a_self_join_has_equal_trees_and_binds_only_its_keys(conn):
    sql = "SELECT * FROM e A, e b WHERE A.dst = b.src AND a.src > 0 AND b.src > 0"
    query = translated(conn, sql)
    ((first, second),) = [branch.atoms for branch in query.branches]
    assert (first.name, second.name) == ("a", "b")
    assert (first.source, first.filter) == (second.source, second.filter)
    assert [variable.name for variable in query.variables] == ["a.dst"]
    assert [write(b.value) for b in first.bindings + second.bindings] == ['cq_row."dst"', 'cq_row."src"']


def test_outputs_and_checks_reuse_the_join_variables(conn):
    sql = """SELECT DISTINCT a.src, b.src FROM e a, e b
             WHERE a.dst = b.src AND a.src < b.src AND a.src + b.src > 2"""
    query = translated(conn, sql)
    (branch,) = query.branches
    assert len(query.variables) == 2
    assert set(branch.head) == set(branch.predicates[0].variables) == {0, 1}
    assert len(branch.comparisons) == 1


def test_flattened_atoms_are_named_after_their_alias(conn):
    sql = "WITH up AS (FROM e WHERE src < dst) FROM up u, (FROM e a JOIN e b USING (src)) two"
    assert [atom.name for atom in translated(conn, sql).branches[0].atoms] == ["u", "two.a", "two.b"]


def test_a_left_join_whose_key_is_null_is_one_anti_join(conn):
    sql = """FROM e a JOIN e b ON a.dst = b.src LEFT JOIN e c ON c.src = a.src AND c.dst = b.dst
             WHERE c.src IS NULL"""
    (branch,) = translated(conn, sql).branches
    assert ([atom.name for atom in branch.atoms], [atom.name for atom in branch.absent]) == (
        ["a", "b"],
        ["c"],
    )


def test_many_left_joins_stay_one_branch(conn):
    sql = "FROM e" + "".join(f" LEFT JOIN e r{n} ON r{n}.src = e.dst" for n in range(8))
    query = translated(conn, sql)
    assert (len(query.branches), fallbacks(query)) == (1, {})
    assert count(conn, sql) == 4 * 2**8 - 2**8 + 2


def test_too_many_branches_are_left_to_duckdb(conn):
    joins = "".join(f" LEFT JOIN e r{n} ON r{n}.src = a.dst AND r{n}.dst = b.src" for n in range(7))
    sql = f"SELECT a.src, r6.dst FROM e a CROSS JOIN e b{joins}"
    assert "branches" in "".join(fallbacks(translated(conn, sql)).values())
    assert_like_duckdb(conn, sql)


@pytest.mark.parametrize(
    ("sql", "params"),
    [
        ("SELECT ? + a.src AS k, '?' FROM e a, e b WHERE k > ? AND a.dst = b.src AND b.dst < ?", [1, 2, 9]),
        ("SELECT DISTINCT $2, a.src FROM e a, e b WHERE a.src + b.dst > $1", [4, "it's"]),
        ("SELECT * FROM (FROM e WHERE src >= $Low) a, e b WHERE a.dst = b.src + $low - 2", {"LOW": 2}),
        ("SELECT * FROM e, range(?) ORDER BY ALL LIMIT ? OFFSET ?", [2, 4, 7]),
        ("SELECT ?, * FROM e WHERE src > ? USING SAMPLE 100% (bernoulli, 1);; -- ?", ["a", 1]),
    ],
)
def test_parameters(conn, sql, params):
    assert_like_duckdb(conn, sql, params)
    names = [name for name, _ in translated(conn, sql, params, rows=True).columns]
    assert names == conn.sql(sql, params=params).columns


def test_a_parameter_needs_no_space_after_it(conn):
    sql = "FROM e a, e b WHERE a.src > $1AND b.src < ?AND a.dst = b.src"
    expected = conn.sql(sql.replace("AND", " AND"), params=[1, 4]).to_arrow_table()
    assert difference(conn, sql, expected, [1, 4]) is None


def test_files_and_frames_keep_their_text(conn, tmp_path):
    conn.sql("FROM e").write_csv(str(tmp_path / "Edges.csv"))
    for part in "12":
        conn.sql("FROM e").write_parquet(str(tmp_path / f"Part {part}.parquet"))
    conn.register("frame", pd.DataFrame({"dst": [3, 3, 1]}))
    sql = f"""FROM '{tmp_path}/Edges.csv'
              JOIN read_parquet('{tmp_path}/Part *.parquet') p ON edges.dst = p.src
              JOIN frame ON frame.dst = p.dst"""
    assert fallbacks(translated(conn, sql)) == {}
    assert_like_duckdb(conn, sql)
    assert_like_duckdb(conn, f"SELECT DISTINCT filename FROM e, '{tmp_path}/Part *.parquet'")


def test_temporary_macros_and_python_functions_work_across_tables(conn):
    conn.execute("CREATE TEMP MACRO near(x, y) AS abs(x - y) < 2")
    conn.create_function("plus", lambda x, y: x + y, ["INTEGER", "INTEGER"], "INTEGER")
    assert_like_duckdb(
        conn, "SELECT plus(a.src, b.src), near(a.dst, b.dst) FROM e a, e b WHERE near(a.src, b.dst)"
    )
    assert_like_duckdb(conn, "SELECT DISTINCT a.src FROM e a, e b WHERE plus(a.dst, b.dst) = 3")


def test_a_python_function_with_side_effects_is_refused(conn):
    conn.create_function("roll", lambda x: x, ["INTEGER"], "INTEGER", side_effects=True)
    with pytest.raises(cqest.UnsupportedError, match=r"roll\(\)"):
        count(conn, "FROM e WHERE roll(src) > 1")


def test_count_of_a_whole_row_is_refused(conn):
    with pytest.raises(cqest.UnsupportedError, match="name a column"):
        count(conn, "SELECT count(e.*) FROM e")


def test_a_command_written_as_a_table_function_is_refused(conn):
    with pytest.raises(cqest.QueryError, match="read-only"):
        count(conn, "FROM truncate_duckdb_logs()")


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("CREATE TABLE t AS SELECT 'a' AS x", "CREATE OR REPLACE TABLE t AS SELECT 'A' COLLATE nocase AS x"),
        ("CREATE TABLE t AS SELECT 'A' AS x", "SET default_collation = 'nocase'"),
        (
            "CREATE VIEW t AS SELECT 'a' x FROM e a, e b",
            "CREATE OR REPLACE VIEW t AS SELECT 'a' x FROM e a, e b, e c",
        ),
        ("CREATE VIEW t AS SELECT 'a' x FROM e a, e b", "CREATE TEMP TABLE t AS SELECT 'a' AS x"),
    ],
)
def test_a_remembered_translation_is_never_stale(conn, before, after):
    conn.execute("CREATE TABLE u AS FROM (VALUES ('a'), ('A')) v(x)")
    for change in (before, after):
        conn.execute(change)
        assert_like_duckdb(conn, "SELECT u.x FROM t JOIN u ON t.x = u.x")


def test_a_remembered_translation_follows_parameters_and_macros(conn):
    assert [count(conn, "FROM e LIMIT ?", [limit]) for limit in (2, 3)] == [2, 3]
    conn.execute("CREATE MACRO f(x) AS x")
    assert count(conn, "SELECT DISTINCT f(src) FROM e") == 3
    conn.execute("CREATE OR REPLACE MACRO f(x) AS x + random()")
    with pytest.raises(cqest.UnsupportedError):
        count(conn, "SELECT DISTINCT f(src) FROM e")


def test_a_view_in_a_nested_schema_reads_its_own_tables(conn):
    for rows, schema in enumerate(["dev", "sales", "dev.sales", "dev.main"], 1):
        conn.execute(f"CREATE SCHEMA {schema}; CREATE TABLE {schema}.e AS FROM range({rows}) t(src)")
    conn.execute(
        "CREATE VIEW dev.sales.v AS SELECT a.src FROM e a, e b; CREATE VIEW dev.main.v AS FROM e a, e b"
    )
    for sql in ("FROM dev.sales.v", "FROM memory.dev.sales.v, dev.sales.e", "FROM dev.main.v"):
        assert_like_duckdb(conn, sql)
    assert fallbacks(translated(conn, "FROM dev.sales.v")) == {}


def test_large_queries_stay_on_the_fast_path(conn):
    chain = "FROM e e0" + "".join(f" JOIN e e{n} ON e{n}.src = e{n - 1}.dst" for n in range(1, 200))
    query = translated(conn, f"{chain} WHERE e0.src IN ({', '.join(map(str, range(10_000)))})")
    assert (len(query.branches[0].atoms), len(query.variables), fallbacks(query)) == (200, 199, {})
    nested = "(" * 200 + "a.dst = b.src" + ")" * 200
    assert fallbacks(translated(conn, f"FROM e a, e b WHERE {nested}")) == {}


def test_expressions_do_not_grow_without_bound(conn):
    steps = "".join(
        f", c{n + 1} AS MATERIALIZED (SELECT src + src - src AS src FROM c{n})" for n in range(15)
    )
    assert count(conn, f"WITH c0 AS (FROM e){steps} SELECT DISTINCT src FROM c15") == 3


MIXED = "WITH c AS (SELECT a.src, b.dst FROM e a FULL JOIN e b ON a.dst = b.src EXCEPT FROM e)"


@pytest.mark.parametrize(
    "sql",
    [
        "FROM e e0" + "".join(f" FULL JOIN e e{n} ON e{n}.src = e{n - 1}.dst + 2" for n in range(1, 16)),
        f"""{MIXED} FROM c a WHERE NOT EXISTS (FROM c b, c d WHERE a.src = b.dst AND NOT EXISTS (
            FROM c f FULL JOIN c g USING (src) WHERE f.dst = d.src))""",
        "FROM e a JOIN e b ON "
        + " OR ".join(f"a.src + {n} = b.dst" for n in range(40))
        + "".join(f" ANTI JOIN e c{n} ON c{n}.src = a.dst + {n + 2}" for n in range(8)),
    ],
    ids=["full joins", "a CTE under nested subqueries", "anti joins in every branch"],
)
def test_subqueries_do_not_multiply_without_bound(conn, sql):
    query = translated(conn, sql)
    atoms = [atom for branch in query.branches for atom in branch.atoms + branch.absent]
    assert fallbacks(query)
    assert sum(len(write(part)) for atom in atoms for part in (atom.source, atom.filter) if part) < 10_000
    assert_like_duckdb(conn, sql)


def test_deeply_nested_queries_are_still_counted(conn):
    assert count(conn, "FROM (" * 60 + "FROM e" + ")" * 60) == 5


@pytest.mark.parametrize(
    ("sql", "limit"),
    [
        ("SELECT 1" + " " * limits.MAX_CHARACTERS, "characters"),
        ("SELECT " + "(" * 20_000 + "1" + ")" * 20_000, "deep"),
        ("FROM e" + ", e" * limits.MAX_TABLES, "tables"),
        (
            "WITH c0 AS (FROM e)"
            + "".join(f", c{n + 1} AS (SELECT 1 FROM c{n} a, c{n} b)" for n in range(11))
            + " FROM c11",
            "tables",
        ),
    ],
    ids=["length", "nesting", "tables", "tables through CTEs"],
)
def test_oversize_queries_are_refused(conn, sql, limit):
    with pytest.raises(cqest.LimitError, match=limit):
        count(conn, sql)


def joins_of(conn, sql):
    with open_session(conn, Control()) as session:
        return session.translate_joins(sql, None)


def test_the_top_level_join_has_one_counted_atom_for_each_alias(conn):
    sql = """WITH two AS (SELECT a.src, b.dst FROM e a JOIN e b ON a.dst = b.src)
             SELECT DISTINCT t.src FROM two t, e
             WHERE t.dst = e.src AND e.dst IN (SELECT src FROM e) LIMIT 1"""
    (branch,) = joins_of(conn, sql).branches
    assert [(atom.name, atom.counted) for atom in branch.atoms] == [("t", True), ("e", True)]


@pytest.mark.parametrize(
    ("sql", "form"),
    [
        ("FROM e a LEFT JOIN e b USING (src)", "LEFT"),
        ("FROM e UNION FROM e", "UNION"),
        ("FROM e, unnest([src])", "lateral"),
    ],
)
def test_the_top_level_join_must_be_inner(conn, sql, form):
    with pytest.raises(cqest.UnsupportedError, match=form):
        joins_of(conn, sql)


def test_translation_does_not_import_duckdb():
    check = "import sys, cqest.sql.top_level_join; sys.exit('duckdb' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


def test_an_invisible_space_before_a_number_is_read_past(graph):
    assert cqest.estimate_cardinality("FROM edge LIMIT \u200b5", graph).value == 5
