import gc
from collections import Counter

import duckdb
import pytest
from typer.testing import CliRunner

from cqest.cli.program import app


def pytest_addoption(parser):
    parser.addoption("--spark", action="store_true", help="run the tests in tests/spark, which start a JVM")


def pytest_collection_finish():
    gc.freeze()  # Otherwise each full collection walks all the modules and tests again.


def pytest_terminal_summary(terminalreporter):
    reasons = Counter(report.longrepr[2] for report in terminalreporter.stats.get("skipped", ()))
    for reason, count in reasons.items():
        terminalreporter.write_line(f"{reason} ({count})")


@pytest.fixture
def conn():
    with duckdb.connect(config={"autoinstall_known_extensions": False}) as connection:
        yield connection


@pytest.fixture
def graph(conn):
    """`conn` with a table `edge(src, dst)`."""
    conn.execute("CREATE TABLE edge AS SELECT i % 7 AS src, i * i % 11 AS dst FROM range(30) r(i)")
    return conn


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def database(folder, graph):
    """The name of a file in the working folder that holds `graph`."""
    graph.execute("ATTACH 'graph.duckdb' AS file; CREATE TABLE file.edge AS FROM edge; DETACH file")
    return "graph.duckdb"


@pytest.fixture
def run(folder):
    """Runs `cqest` in this process, and checks its exit status."""

    def invoke(*arguments, status=0, input=None):
        result = CliRunner().invoke(app, list(map(str, arguments)), input=input, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke


@pytest.fixture
def connect():
    return lambda path, **options: duckdb.connect(
        path, config={"autoinstall_known_extensions": False}, **options
    )


@pytest.fixture
def fresh_duckdb(monkeypatch):
    connect, default = duckdb.connect, duckdb.default_connection()

    def offline(database=":memory:", read_only=False, config=None):
        return connect(database, read_only, {**(config or {}), "autoinstall_known_extensions": False})

    monkeypatch.setattr(duckdb, "connect", offline)
    duckdb.set_default_connection(offline())
    yield
    duckdb.set_default_connection(default)
