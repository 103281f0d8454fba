from pathlib import Path

import nbformat
from nbclient import NotebookClient

NOTEBOOK = Path(__file__).parents[2] / "examples" / "lahman.ipynb"
OFFLINE = """
import duckdb, functools
duckdb.connect = functools.partial(duckdb.connect, config={"autoinstall_known_extensions": False})"""
CHECKS = """
assert teammates.low <= truth <= teammates.high
assert abs(mean - true_mean) <= 2 * margin
import time
from cqest.runtime.progress import progress_bar
with progress_bar(True) as report:
    report("<walk>")
    time.sleep(0.5)"""


def test_the_example_runs_and_shows_its_results(tmp_path):
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells = [nbformat.v4.new_code_cell(OFFLINE), *notebook.cells, nbformat.v4.new_code_cell(CHECKS)]
    client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}})
    shown, process = [], client.process_message

    def record(message, *arguments):
        shown.append(message["content"].get("data", {}).get("text/html", ""))
        return process(message, *arguments)

    client.process_message = record
    client.execute()
    for expected in ("95% interval", "<svg", "<table", "<progress></progress> 0 s &lt;walk&gt;"):
        assert any(expected in html for html in shown)
    assert [output.data["text/html"] for output in notebook.cells[-1].outputs] == [""]
