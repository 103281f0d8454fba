"""Run the examples of each page in order, in one namespace and an empty folder.

`python` blocks run on every page. On `FULLY_RUN` pages, so do `sql` blocks (on the page's `conn`) and `sh`
blocks, and a block marked `title=NAME` is saved as that file. A block marked `notest` is left out,
and one marked `spark` runs with the tests on Spark.
A count that a comment shows must be what its block prints.
"""

import re
import shlex
import textwrap
from pathlib import Path

import pytest
from typer.testing import CliRunner

from cqest.cli.program import app

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
FULLY_RUN = {"cli.md", "sql-functions.md", "optimizers.md"}
FENCE = re.compile(r"^( *)```(\w*)([^\n]*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)


def examples(page, left_out=("notest", "spark")):
    text = page.read_text(encoding="utf-8")
    for block in FENCE.finditer(text):
        _, language, marks, code = block.groups()
        saved = re.search(r"title=(\S+)", marks)
        runs = language == "python" or (page.name in FULLY_RUN and (saved or language in ("sql", "sh")))
        if runs and marks.strip() not in left_out:
            yield language, saved and saved[1], textwrap.dedent(code), text.count("\n", 0, block.start(4))


@pytest.mark.parametrize("page", [page for page in PAGES if any(examples(page))], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch, capsys, fresh_duckdb):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, saved, code, line in examples(page):
        if saved:
            Path(saved).write_text(code, encoding="utf-8")
        elif language == "python":
            exec(compile("\n" * line + code, str(page), "exec"), namespace)
            check_shown_counts(code, capsys.readouterr().out)
        elif language == "sql":
            for statement in namespace["conn"].extract_statements(code):
                namespace["conn"].execute(statement.query).fetchall()
        else:
            for program, *arguments in commands(code):
                assert program == "cqest", f"{page.name}:{line}: mark the block notest"
                result = CliRunner().invoke(app, arguments, catch_exceptions=False)
                assert result.exit_code == 0, f"{page.name}:{line}: {result.output}"


def check_shown_counts(code, output):
    for about, count in re.findall(r"# (about )?(\d+(?:,\d{3})+)", code):
        if about:  # Two estimates within 5% of the truth.
            printed = re.search(r"about ([\d,]+)", output)[1]
            assert int(printed.replace(",", "")) == pytest.approx(int(count.replace(",", "")), rel=0.11)
        else:
            assert count in re.findall(r"\d[\d,]*\d", output)


def commands(code):
    return filter(None, (shlex.split(line, comments=True) for line in code.replace("\\\n", " ").splitlines()))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"`[^`\n]*`", "", FENCE.sub("", page.read_text(encoding="utf-8")))
    targets = re.findall(r"\]\((?!https?:)([\w./-]+\.\w+|[\w./-]+/)(?:#[^)]*)?\)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
