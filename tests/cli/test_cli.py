import csv
import io
import json
import re
import subprocess
import sys

import pyarrow.parquet as pq
import pytest

import cqest
from tests.graph_queries import PAIRS, PATHS, one, rows_in


def test_count(run, database, graph):
    assert run("count", "--db", database, PATHS).stdout.startswith(f"{one(graph, PATHS):,} (exact")
    printed = json.loads(run("count", "--db", database, PAIRS, "--json", "--method=walk", "--seed=4").stdout)
    expected = cqest.estimate_cardinality(PAIRS, graph, method="walk", seed=4).to_dict()
    assert printed == {**expected, "seconds": printed["seconds"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_query_files_as_people_save_them(run, database, folder, encoding):
    text = "-- größe; note\r\nFROM edge /* ; */\r\nWHERE len('é;') = 2;\r\n-- end\r\n".encode(encoding)
    (folder / "q.sql").write_bytes(text)
    assert run("count", "--db", database, "--file", "q.sql").stdout.startswith("30 ")
    assert run("count", "--db", database, "--file", "-", input=text).stdout.startswith("30 ")


def test_a_query_may_start_with_a_comment(run):
    assert run("count", "-- note\nFROM range(3)").stdout.startswith("3 ")


def test_explain(run, database, graph):
    plan = cqest.explain(PAIRS, graph)
    assert run("explain", "--db", database, PAIRS).stdout == f"{plan}\n"
    assert run("explain", "--db", database, PAIRS, "--json").stdout == json.dumps(plan.to_dict()) + "\n"


def test_subplans(run, database, graph):
    pairs, paths = rows_in(graph, PAIRS.replace("DISTINCT", "")), one(graph, PATHS)

    def printed(*options):
        return run("subplans", "--db", database, PATHS, *options).stdout

    assert printed("--format", "stats-ceb").split() == [str(pairs), str(pairs), str(paths)]
    assert printed("--format", "stats-ceb-single").split() == ["30"] * 3
    assert f"Rows(a b c #{paths})" in printed("--format", "pg-hint-plan")
    assert printed().splitlines()[-1].split() == ["a", "b", "c", f"{paths:,}", "exact"]
    listed = json.loads(printed("--json", "--max-size", 2))
    assert [(row["tables"], row["value"]) for row in listed[3:]] == [(["a", "b"], pairs), (["b", "c"], pairs)]


def test_sample_in_each_format(run, database, graph):
    expected = cqest.sample_answers(PAIRS, graph, 9, seed=2).to_pylist()
    command = ["sample", "--db", database, PAIRS, "-n", 9, "--seed", 2]
    printed = csv.DictReader(io.StringIO(run(*command).stdout))
    assert [{name: int(cell) for name, cell in row.items()} for row in printed] == expected
    assert json.loads(run(*command, "--json").stdout) == expected
    assert run(*command, "--out", "rows.parquet").stdout == ""
    assert pq.read_table("rows.parquet").to_pylist() == expected
    everything = run("sample", "--db", database, PAIRS, "--no-replace").stdout.splitlines()[1:]
    assert len(everything) == len(set(everything)) == rows_in(graph, PAIRS)


def test_formulas_in_a_sample(run):
    sql = """SELECT * FROM (VALUES ('=1+1', -5, '-7', 'a,"b"')) t(x, "@y", z, w)"""
    plain = run("sample", sql, "-n", 1)
    assert plain.stdout == 'x,@y,z,w\n=1+1,-5,-7,"a,""b"""\n'
    assert re.search('"x", "@y" as a formula.*--escape-formulas', plain.stderr)
    escaped = run("sample", sql, "-n", 1, "--escape-formulas")
    assert escaped.stdout == 'x,\'@y,z,w\n\'=1+1,-5,-7,"a,""b"""\n'
    assert "formula" not in escaped.stderr


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["count", "--db", "missing.duckdb", "SELECT 1"], 2, "no database file"),
        (["count", "--db", "t.csv", "SELECT 1"], 2, "cannot open t.csv"),
        (["count", "--db", "graph.duckdb", "DROP TABLE edge"], 1, "error: "),
        (["count", "FROM nowhere"], 1, "nowhere"),
        (["count", "SELEC 1"], 1, "SELEC"),
        (["count"], 2, "give a query"),
        (["count", "q.sql"], 2, "--file q.sql"),
        (["count", "SELECT 1", "--file", "q.sql"], 2, "not both"),
        (["count", "--file", "q.sql"], 2, "cannot read q.sql"),
        (["count", "SELECT 1", "--epsilon", "5"], 2, "0 <= epsilon < 1"),
        (["count", "SELECT 1", "--method", "guess"], 2, "guess"),
        (["count", "SELECT 1", "--table", "t=none.csv"], 2, "none.csv"),
        (["count", "SELECT 1", "--table", "t=none.parquet"], 2, "none.parquet"),
        (["count", "SELECT 1", "--table", "t.csv", "--table", "T=t.csv"], 2, "twice"),
        (["sample", "FROM t", "--table", "t.csv", "--out", "t.csv"], 2, "will not write"),
        (["sample", "SELECT 1", "--out", "no/rows.csv"], 2, "no folder"),
        (["sample", "SELECT 1", "--out", "rows.xlsx"], 2, ".parquet"),
        (["sample", "FROM nowhere", "--out", "t.csv"], 1, "nowhere"),
    ],
)
def test_a_mistake_is_a_message_and_changes_no_file(run, database, folder, arguments, status, cause):
    (folder / "t.csv").write_text("x\n1\n")
    before = {path: path.read_bytes() for path in folder.iterdir()}
    result = run(*arguments, status=status)
    assert cause in result.stderr
    assert result.stdout == ""
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_demo(run):
    printed = run("demo", "--people", 150, "--seed", 1).stdout
    errors = re.findall(r"cqest is off by ([\d.]+)%", printed)
    assert len(errors) == 2
    assert all(float(error) <= 5 for error in errors)
    assert len(re.findall(r"^ *\d+ +\d+$", printed, re.MULTILINE)) == 5


def test_demo_stops_duckdb(run):
    assert "DuckDB:  stopped after" in run("demo", "--people", 3000, "--patience", 0.01).stdout


def test_version_and_help_load_nothing_heavy():
    script = """
import sys
from cqest.cli.program import app
for arguments in (["--version"], ["--help"], ["count", "--help"]):
    app(arguments, standalone_mode=False)
print(sorted({"duckdb", "numba", "numpy", "pyarrow", "sqlglot"} & set(sys.modules)))"""
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.startswith(f"cqest {cqest.__version__}\n")
    assert "automaton" in printed
    assert printed.endswith("[]\n")


def test_a_closed_pipe_is_quiet():
    command = [sys.executable, "-m", "cqest", "sample", "FROM range(100000)", "-n", "100000"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "range\n"
        process.stdout.close()
        assert "Error" not in process.stderr.read()
    assert process.returncode == 0
