"""Whatever sqlglot makes of a text, the count is DuckDB's."""

import pytest
import sqlglot
from sqlglot import exp

import cqest
from cqest.backends.duckdb.reading import referee, statement
from cqest.runtime.recent import Recent
from cqest.sql import translation, trees
from cqest.sql.syntax.clauses import UNREAD
from tests.sql.oracle import difference, fallbacks, translated
from tests.sql.test_fixtures import cases, db  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore:cqest cannot use sqlglot")


@pytest.fixture
def misparse(monkeypatch):
    """Has sqlglot put `change(node)` in place of each node for which that is not None."""
    parse = referee.guided_parse
    monkeypatch.setattr(statement, "_remembered", Recent())
    monkeypatch.setattr(translation, "_translations", Recent())
    return lambda change: monkeypatch.setattr(
        referee, "guided_parse", lambda *arguments: trees.rewritten(parse(*arguments), change).copy()
    )


def assert_left_to_duckdb(conn, sql, part="query"):
    assert difference(conn, sql, conn.sql(sql).to_arrow_table()) is None
    assert fallbacks(translated(conn, sql)) == {part: UNREAD}


def test_a_sqlglot_that_reads_nothing_gives_a_warning(db, misparse):  # noqa: F811
    misparse(lambda node: node.no_such_method())
    with pytest.warns(cqest.CqestWarning, match="cannot use sqlglot .*no_such_method"):
        assert_left_to_duckdb(db, "SELECT a.x FROM a JOIN b ON a.x = b.x")


def regrouped(node):
    """`(p AND q) OR r` as `p AND (q OR r)`, which reads the same without brackets."""
    if type(node) is exp.Or and type(both := trees.unbracketed(node.this)) is exp.And:
        return exp.And(this=both.this, expression=exp.Or(this=both.expression, expression=node.expression))
    return None


def word_for_column(node):
    return exp.Var(this="z") if type(node) is exp.Column and node.name == "z" else None


def without_distinct(node):
    return trees.changed(node, distinct=None) if type(node) is exp.Select else None


def raising(node):
    raise RecursionError


@pytest.mark.parametrize("change", [regrouped, word_for_column, without_distinct, raising])
def test_a_wrong_parse_costs_only_speed(db, misparse, change):  # noqa: F811
    misparse(change)
    assert_left_to_duckdb(db, "SELECT DISTINCT s, t FROM a, b WHERE a.x = b.x AND y = 1 OR z = 3")


def test_only_the_subquery_that_is_misread_is_left_to_duckdb(db, misparse):  # noqa: F811
    misparse(word_for_column)
    sql = "WITH b AS (SELECT 2 AS x, 2 AS z) FROM a JOIN (SELECT x FROM b WHERE z > 1) p USING (x)"
    assert_left_to_duckdb(db, sql, "p")


def test_a_correlated_subquery_that_is_misread_keeps_its_meaning(db, misparse):  # noqa: F811
    misparse(word_for_column)
    sql = "FROM a, c WHERE EXISTS (FROM b WHERE z = y AND b.x = w)"
    assert difference(db, sql, db.sql(sql).to_arrow_table()) is None


@cases("counted.sql")
def test_what_is_counted_is_read_from_duckdbs_own_parse(db, misparse, sql, note):  # noqa: F811
    misparse(raising)
    assert difference(db, sql, db.sql(note).to_arrow_table()) is None


def test_a_clause_that_is_not_listed_is_never_ignored(db, monkeypatch):  # noqa: F811
    known = db.sql("FROM a JOIN b USING (x) WHERE y > 1").to_arrow_table()
    handled = tuple(name for name in cqest.sql.binding.selects._HANDLED if name != "where")
    monkeypatch.setattr(cqest.sql.binding.selects, "_HANDLED", handled)
    sql = "FROM a JOIN b USING (x) WHERE y > 1 -- unlisted"
    assert difference(db, sql, known) is None
    assert fallbacks(translated(db, sql)) == {"query": "WHERE"}


@pytest.mark.parametrize(
    ("sql", "count"),
    [
        ("SELECT count(DISTINCT " + "abs(" * 120 + "y" + ")" * 120 + ") FROM a", 3),
        ("SELECT count(*) FROM a WHERE " + " + ".join(["y"] * 400) + " > 400", 3),
        ("SELECT count(*) FROM a WHERE " + " OR ".join(f"y = {n}" for n in range(2, 2_000)), 3),
        ("SELECT count(*) FROM " + "(FROM " * 150 + "a" + ")" * 150, 6),
        ("FROM a WHERE " + "CASE WHEN y > 1 THEN " * 80 + "true" + " END" * 80, 3),
    ],
    ids=["calls", "sum", "or", "subqueries", "case"],
)
def test_nesting_too_deep_for_sqlglot_is_counted(db, sql, count):  # noqa: F811
    assert cqest.estimate_cardinality(sql, db).value == count
    assert len(cqest.sample_answers(sql, db, 10, replace=False)) == count


def test_a_sqlglot_expression_is_printed_for_duckdb(db):  # noqa: F811
    tree = sqlglot.parse_one("SELECT DISTINCT IFNULL(`y`, 0) AS k, t FROM a JOIN b USING (x)", read="mysql")
    assert cqest.estimate_cardinality(tree, db).value == len(db.sql(tree.sql("duckdb")).fetchall()) == 5
    assert cqest.sample_answers(tree, db, 2).column_names == ["k", "t"]
    with pytest.raises(cqest.QueryError, match="read-only"):
        cqest.estimate_cardinality(exp.delete("a"), db)
