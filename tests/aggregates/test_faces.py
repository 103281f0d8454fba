import csv
import io
from dataclasses import replace
from xml.etree import ElementTree

import duckdb
import pyarrow as pa
import pytest

import cqest

SQL = "SELECT a.src, count(*) AS n, max(b.dst::VARCHAR) AS top FROM edge a JOIN edge b USING (src) GROUP BY 1"


def test_the_table_shows_intervals_and_keeps_text_as_text(graph):
    found = cqest.estimate_aggregates(SQL, graph)
    name, text = "<i>&", "<script>\x1b[2J"
    value, low, high = (pa.table({name: [text] * 30, "n": [n] * 30}) for n in (12345.6, 11999.9, 13000.1))
    found = replace(found, value=value, low=low, high=high, exact=False)
    page = ElementTree.fromstring(found._repr_html_())
    assert [cell.text for cell in page.iter("th")] == [name, "n"]
    assert ["".join(cell.itertext()) for cell in page.iter("td")][:2] == [
        "<script>\\x1b[2J",
        "12,350 [11,990, 13,010]",
    ]
    assert "\x1b" not in str(found) and "20 of 30 rows; 95% intervals, proven; within 5%" in str(found)


def test_from_sql(graph):
    cqest.register(graph)
    found = graph.execute("FROM cq_aggregates(?, epsilon := 0.01, seed := 1)", [SQL])
    assert [(name, str(kind)) for name, kind, *_ in found.description] == [
        *[("src", "BIGINT"), ("n", "DOUBLE"), ("top", "VARCHAR")],
        *[("n_low", "DOUBLE"), ("n_high", "DOUBLE"), ("top_low", "VARCHAR"), ("top_high", "VARCHAR")],
    ]
    assert found.fetchall() == [(s, n, t, n, n, t, t) for s, n, t in sorted(graph.sql(SQL).fetchall())]
    behind_a_star = graph.sql("FROM cq_aggregates(?)", params=[f"WITH g AS ({SQL}) FROM g"])
    assert behind_a_star.columns == ["src", "n", "top", "n_low", "n_high", "top_low", "top_high"]
    with pytest.raises(duckdb.Error, match='two columns would be named "N_low"'):
        graph.execute("FROM cq_aggregates('SELECT src AS N_low, count(*) AS n FROM edge GROUP BY 1')")


def test_the_command(run, database, graph):
    result = run("aggregates", "--db", database, SQL)
    header, *rows = csv.reader(io.StringIO(result.stdout))
    assert header == ["src", "n", "top", "n_low", "n_high", "top_low", "top_high"]
    assert [(int(row[0]), int(row[1]), row[2]) for row in rows] == sorted(graph.sql(SQL).fetchall())
    assert "rows; exact" in result.stderr
    assert "no aggregate" in run("aggregates", "--db", database, "FROM edge", status=1).stderr
