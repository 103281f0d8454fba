import csv
import json

import pytest

import cqest
from cqest.cli.planner import planner_estimate
from cqest.cli.workload_files import read_workload
from cqest.cli.workload_results import q_error
from tests.graph_queries import PATHS, one


def write_lines(path, *records):
    path.write_text(
        "\n".join(json.dumps(record) if isinstance(record, dict) else record for record in records)
    )


def report(folder):
    with open(folder / "out.csv", encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_on_an_index(run, database, graph, folder, monkeypatch):
    sources, estimate = [], cqest.estimate_cardinality
    monkeypatch.setattr(
        cqest,
        "estimate_cardinality",
        lambda *given, **rest: sources.append(given[1]) or estimate(*given, **rest),
    )
    write_lines(folder / "w.jsonl", {"name": "paths", "sql": PATHS, "truth": one(graph, PATHS)})
    run("workload", "--db", database, "w.jsonl", "--out", "out.csv", "--index")
    assert [type(source) for source in sources] == [cqest.Index]
    assert report(folder)[0]["q_error"] == "1"


def test_report_summary_and_plot(run, database, graph, folder):
    write_lines(
        folder / "w.jsonl",
        {"name": "paths", "sql": PATHS, "truth": one(graph, PATHS)},
        {"name": "=cmd()", "sql": "-- note\nFROM edge", "truth": 10},
        {"name": "bad", "sql": "FROM nowhere", "truth": 1},
        "{not json",
        {"sql": "FROM edge WHERE src = 1", "truth": None},
    )
    result = run("workload", "--db", database, "w.jsonl", "--out", "out.csv", "--plot", "q.svg", status=1)
    paths, formula, bad, broken, unknown = report(folder)
    assert (paths["estimate"], paths["q_error"], paths["exact"]) == (paths["truth"], "1", "true")
    assert (formula["name"], formula["sql"]) == ("'=cmd()", "'-- note\nFROM edge")
    assert (formula["q_error"], formula["duckdb_estimate"], formula["duckdb_q_error"]) == ("3", "30", "3")
    assert "nowhere" in bad["error"]
    assert "line 4 is not JSON" in broken["error"]
    assert (unknown["name"], unknown["estimate"], unknown["q_error"]) == ("w_5", "5", "")
    assert "5 queries: 3 exact, 2 failed" in result.stdout
    assert "holds the truth for 1 of 2" in result.stdout
    assert result.stdout.splitlines()[-2].split() == [
        "cqest",
        "2",
        "2.000",
        "2.800",
        "2.900",
        "2.980",
        "3.000",
    ]
    assert "DuckDB's planner" in (folder / "q.svg").read_text()


def test_a_folder_in_natural_order_as_json(run, database, folder):
    (folder / "q").mkdir()
    (folder / "q/10a.sql").write_text("FROM edge; FROM edge LIMIT 2;")
    (folder / "q/2a.SQL").write_text("FROM edge LIMIT 1", encoding="utf-16")
    (folder / "q/x.sql").write_text("FROM nowhere")
    printed = json.loads(run("workload", "--db", database, "q", "--json", "--only", "*a*").stdout)
    assert [(row["name"], row["estimate"]) for row in printed["results"]] == [
        ("2a", 1),
        ("10a_1", 30),
        ("10a_2", 2),
    ]


def test_finished_rows_survive_an_interruption(run, database, folder, monkeypatch):
    estimate, on_disk = cqest.estimate_cardinality, []

    def interrupted(sql, *arguments, **options):
        if "LIMIT" in sql:
            on_disk.extend(report(folder))
            raise KeyboardInterrupt
        return estimate(sql, *arguments, **options)

    monkeypatch.setattr(cqest, "estimate_cardinality", interrupted)
    (folder / "w.sql").write_text("FROM edge; FROM edge LIMIT 2")
    result = run("workload", "--db", database, "w.sql", "--out", "out.csv", status=130)
    assert [row["estimate"] for row in on_disk] == ["30"]
    assert "interrupted after 1 of 2" in result.stderr


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--out", "w.sql"], "will not write"),
        (["--plot", "q.png"], "no true counts"),
        (["--delta", 3], "delta"),
    ],
)
def test_mistakes_are_found_before_the_run(run, folder, options, cause):
    (folder / "w.sql").write_text("SELECT 1")
    assert cause in run("workload", "w.sql", *options, status=2).stderr
    assert (folder / "w.sql").read_text() == "SELECT 1"


@pytest.mark.filterwarnings("ignore:the numbers after")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("79851||SELECT 1;\n\n5||SELECT 'a'||2;", [("SELECT 1;", 79851), ("SELECT 'a'||2;", 5)]),
        ("SELECT 1;||715\nSELECT 2;||9", [("SELECT 1;", 715), ("SELECT 2;", 9)]),
        ("SELECT 1;||0||40\nSELECT 2;||0||7", [("SELECT 1;", 40), ("SELECT 2;", 7)]),
        ("SELECT 1;||0\nSELECT 2;||1", [("SELECT 1;", None), ("SELECT 2;", None)]),
        ("SELECT 'é'; /* /* ; */ ; */ SELECT 2;\u00a0", [("SELECT 'é'", None), ("SELECT 2", None)]),
        ("SELECT 'a; SELECT 2", [("SELECT 'a", None), ("SELECT 2", None)]),
        ("SELECT 1; /* a; SELECT 2", [("SELECT 1", None), ("/* a", None), ("SELECT 2", None)]),
        ("SELECT 'a'\n||2", [("SELECT 'a'\n||2", None)]),
        (
            "-- it's; a\nSELECT ';' AS \";\"; /* ; */ ;SELECT $x$;$x$, e'\\';';\n-- end",
            [("SELECT ';' AS \";\"", None), ("SELECT $x$;$x$, e'\\';'", None)],
        ),
        (
            '[{"query": "A", "truth": 1e30},\n {"sql": "B", "truth": null, "computed": "4"}]',
            [("A", 10**30), ("B", 4)],
        ),
    ],
)
def test_formats(folder, text, expected):
    (folder / "w.txt").write_text(text)
    assert [(item.sql, item.truth) for item in read_workload(folder / "w.txt", None, "*")] == expected


@pytest.mark.parametrize("truth", [-1, 1.5, True, "1.000", "many"])
def test_a_truth_that_is_no_count_is_an_error(folder, truth):
    write_lines(folder / "w.jsonl", {"sql": "SELECT 1", "truth": truth})
    [item] = read_workload(folder / "w.jsonl", None, "*")
    assert "whole number" in item.error


def test_q_error():
    assert [q_error(2, 8), q_error(8, 2), q_error(0, 5), q_error(0, 0), q_error(10**400, 10**399)] == [
        4,
        4,
        5,
        1,
        10,
    ]


def test_the_planner_is_asked_about_the_rows_counted(graph):
    join = "FROM edge a, edge b WHERE a.dst = b.src"
    rows = planner_estimate(f"SELECT * {join}", graph)
    assert rows > 30
    assert planner_estimate(f"SELECT count(*) {join};", graph) == rows
    assert planner_estimate(f"SELECT min(a.src), max(b.dst) {join}", graph) == rows
    assert planner_estimate("SELECT count(DISTINCT src) FROM edge", graph) == planner_estimate(
        "SELECT DISTINCT src FROM edge WHERE src IS NOT NULL", graph
    )
    assert planner_estimate("FROM edge a, edge b", graph) == 900
    assert planner_estimate("FROM edge UNION ALL FROM edge", graph) == 60
    assert planner_estimate("FROM edge WHERE false", graph) == 0
