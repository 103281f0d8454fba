"""Names that could mean two things mean what they do in DuckDB."""

import duckdb
import pytest

from tests.sql.oracle import difference, fallbacks, translated
from tests.sql.test_fixtures import FIXTURES

SETUP = """
COPY a TO '{file}';
CREATE TABLE files (filename VARCHAR, x INTEGER, "user" VARCHAR, "current_date" DATE);
INSERT INTO files VALUES ('{file}', 1, 'u', '2020-01-01'), ('none', 2, 'a', '2020-01-01');
CREATE VIEW raised AS SELECT (SELECT max(w) FROM c) + y AS m, z FROM a JOIN b USING (x);
CREATE MACRO packed(v) AS struct_pack(v);
CREATE MACRO name_of(v) AS alias(v);
"""
SHIFTED = "WITH c AS (SELECT w + 3 AS w FROM c)"
UPPER = "list_transform([t], lambda s: s.upper())[1]"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("names") / "a.parquet"


@pytest.fixture(scope="module")
def db(file):
    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        connection.execute((FIXTURES / "schema.sql").read_text(encoding="utf-8") + SETUP.format(file=file))
        yield connection


@pytest.mark.parametrize(
    "sql",
    [
        # Virtual columns, and functions without brackets.
        "FROM files WHERE filename IN (SELECT filename FROM '{file}')",
        "FROM files WHERE (SELECT count(*) FROM '{file}' p WHERE p.x = files.x AND filename <> 'none') > 0",
        "SELECT y AS file_row_number FROM '{file}' WHERE file_row_number = 1",
        "FROM a WHERE EXISTS (FROM c t(p, q) WHERE rowid = 4 AND p = 5)",
        "FROM a p WHERE EXISTS (FROM c p(u, v) WHERE p.rowid = 4)",
        "FROM files WHERE EXISTS (FROM a WHERE s = user)",
        "FROM files WHERE EXISTS (FROM a WHERE a.x = files.x AND current_date < '2021-01-01')",
        "FROM files WHERE EXISTS (FROM a WHERE a.x = files.x AND filename = 'none')",
        # A struct, and a lambda's variable, that hide an outer name.
        "FROM a p WHERE EXISTS (FROM nested WHERE p.x = 2)",
        f"FROM a WHERE EXISTS (FROM b WHERE {UPPER} = 'B' AND z = y)",
        # A subquery's tables are not the CTEs of the place where its value is read.
        "WITH c AS (SELECT 50 AS w) FROM raised WHERE (SELECT count(*) FROM c WHERE w > m) > 0",
        "WITH c AS (SELECT 50 AS w) FROM raised, LATERAL (SELECT w + m FROM c)",
        f"{SHIFTED} SELECT (SELECT max(w) FROM c) + y AS m FROM a WHERE (SELECT max(w) + 2 > m FROM c)",
        # Calls that read the names of their arguments.
        "SELECT to_json(packed(k)) FROM (SELECT y AS k FROM a, b)",
        "SELECT name_of(k) FROM (SELECT y AS k FROM a, b)",
        "SELECT (SELECT to_json(struct_pack(k))) FROM (SELECT y AS k FROM a, b)",
        # A column without an alias is named as it was written.
        "SELECT DISTINCT COLUMNS('list_value|y$') FROM (SELECT ARRAY[w], y FROM c, a)",
        # An alias is no position.
        "SELECT 1 AS k FROM a WHERE (SELECT z FROM b WHERE z >= y ORDER BY k, z DESC LIMIT 1) = 3",
    ],
)
def test_a_doubtful_name_gives_duckdbs_answers(db, file, sql):
    sql = sql.format(file=file)
    assert difference(db, sql, db.sql(sql).to_arrow_table()) is None


@pytest.mark.parametrize(
    "sql",
    [
        "FROM a t WHERE EXISTS (FROM b WHERE b.x = t.x)",
        "FROM b s WHERE x IN (SELECT x FROM a WHERE y = s.z)",
        "SELECT s AS user FROM a, b WHERE user = t",
        "SELECT filename, user FROM files JOIN a USING (x) WHERE user = s",
        "SELECT y FROM a JOIN tagged USING (x) WHERE list_filter(tags, lambda v: v.upper() = s) <> []",
        # Fields of expressions, and operators and literals that sqlglot spells otherwise.
        "SELECT (p).x, [p][1].q FROM a JOIN nested USING (x) WHERE coalesce(p, p).q = s",
        "SELECT (r).x, [r][1].q FROM (SELECT p AS r, y FROM a, nested) JOIN b ON (r).q = t",
        "SELECT j->'k' AS v, j->'$'->>'k' FROM a JOIN nested USING (x) WHERE (j->'k')::INT = y",
        "SELECT ARRAY[y, 2] AS v FROM a JOIN nested USING (x) WHERE ARRAY[1, 2] = l",
        "SELECT y, x'41', b'01' FROM a, digits WHERE TRY(s::INT) IS NULL AND TRY(v::INT) = y",
    ],
)
def test_what_is_certain_needs_no_fallback(db, sql):
    assert difference(db, sql, db.sql(sql).to_arrow_table()) is None
    assert fallbacks(translated(db, sql, rows=True)) == {}


def test_the_argument_of_a_count_may_have_a_name(db):
    expected = db.sql("SELECT y FROM a WHERE y IS NOT NULL").to_arrow_table()
    assert difference(db, "SELECT count(arg := y) FROM a", expected) is None


@pytest.mark.parametrize(
    ("output", "listing"),
    [
        (f"count(x){'::INT' * 400}", "SELECT x FROM a WHERE x IS NOT NULL"),
        (f"count(x){'::INT::TEXT' * 200}::INT", "FROM a"),
        (f"count(x{'::INT' * 400})", "SELECT x FROM a WHERE x IS NOT NULL"),
        (f"count((x){' + 1' * 400}) FILTER (y > 1)", "SELECT x + 400 FROM a WHERE x > 0 AND y > 1"),
        (f"count(DISTINCT x{' + 1' * 400} -- )\n) AS n", "SELECT DISTINCT x + 400 FROM a WHERE x > 0"),
    ],
    ids=["casts", "casts to text", "casts inside", "a sum", "a distinct sum"],
)
def test_a_count_too_deep_for_sqlglot_is_still_counted(db, output, listing):
    assert difference(db, f"SELECT {output} FROM a", db.sql(listing).to_arrow_table()) is None
