"""Titled SQL cases, with DuckDB as the oracle. A new case is a title and a query in one of the files."""

import re
from pathlib import Path

import duckdb
import pytest

import cqest
from tests.sql.oracle import difference, fallbacks, translated

FIXTURES = Path(__file__).parent / "fixtures"


def cases(name):
    """Each case's SQL, and the `-- key: value` line after its title if it has one."""
    found = []
    for entry in (FIXTURES / name).read_text(encoding="utf-8").split("-- title: ")[1:]:
        title, note, sql = re.fullmatch(r"(.*?)\n(?:-- \w+: (.*?)\n)?(.*)", entry, re.DOTALL).groups()
        found.append(pytest.param(sql, note, id=title))
    return pytest.mark.parametrize(("sql", "note"), found)


@pytest.fixture(scope="module")
def db():
    with duckdb.connect(config={"autoinstall_known_extensions": False, "threads": 1}) as connection:
        connection.execute((FIXTURES / "schema.sql").read_text(encoding="utf-8"))
        yield connection


@cases("fast.sql")
def test_fast_forms_need_no_fallback(db, sql, note):
    assert difference(db, sql, db.sql(sql).to_arrow_table()) is None
    query = translated(db, sql, rows=True)
    assert [name for name, _ in query.columns] == db.sql(sql).columns
    assert fallbacks(query) == {}


@cases("evaluated.sql")
def test_duckdb_runs_only_the_named_part(db, sql, note):
    assert difference(db, sql, db.sql(sql).to_arrow_table()) is None
    assert list(fallbacks(translated(db, sql))) == [note]


@cases("counted.sql")
def test_what_is_counted(db, sql, note):
    assert difference(db, sql, db.sql(note).to_arrow_table()) is None


@cases("refused.sql")
def test_a_query_without_a_fixed_answer_is_refused(db, sql, note):
    with pytest.raises(cqest.UnsupportedError, match=re.escape(note)):
        cqest.estimate_cardinality(sql, db)
