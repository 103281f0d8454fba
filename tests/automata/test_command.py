import json

import pytest
from typer.testing import CliRunner

from cqest.cli.program import app
from tests.automata.test_formats import BITS, EXPLICIT, NNF, SDD, TIMBUK, VTREE


@pytest.fixture
def run(tmp_path):
    def run(command, text, *options):
        (tmp_path / "file").write_text(text)
        (tmp_path / "file.vtree").write_text(VTREE)
        return CliRunner().invoke(app, ["automaton", command, str(tmp_path / "file"), *options])

    return run


@pytest.mark.parametrize(
    ("text", "options", "count"),
    [
        (TIMBUK, ["--size", "5"], 14),
        (TIMBUK, ["--size", "1", "--method", "partition"], 1),
        (EXPLICIT, ["--size", "3"], 7),
        (SDD, [], 6),
        (NNF, ["--project", "1-2"], 3),
    ],
)
def test_count(run, text, options, count):
    assert json.loads(run("count", text, "--json", *options).stdout)["value"] == count
    assert str(count) in run("count", text, *options).stdout


@pytest.mark.parametrize(
    ("text", "options", "lines", "first"),
    [
        (TIMBUK, ["--size", "3"], ["f(a, a)", "f(a, b)", "f(b, a)"], ["f", [["a", []], ["a", []]]]),
        (EXPLICIT, ["--size", "2"], ['"b c" a', 'a "b c"', "a a"], ["a", "a"]),
        (BITS, ["--size", "1"], ["3", "7"], [3]),
        (SDD, ["--project", "2,1"], ["-1 2", "1 -2", "1 2"], [-1, 2]),
    ],
)
def test_sample(run, text, options, lines, first):
    assert sorted(run("sample", text, "--no-replace", *options).stdout.splitlines()) == lines
    assert min(json.loads(run("sample", text, "--no-replace", "--json", *options).stdout)) == first


def test_an_empty_sample_says_so(run):
    result = run("sample", TIMBUK, "--size", "2")
    assert (result.exit_code, result.stdout) == (0, "")
    assert "nothing to sample" in result.stderr


@pytest.mark.parametrize(
    ("text", "options", "status", "message"),
    [
        (TIMBUK, [], 2, "give --size"),
        (TIMBUK + "f(", ["--size", "3"], 2, "line 13: expected a transition"),
        (TIMBUK, ["--size", "3", "--project", "1"], 2, "--project is for circuits"),
        (TIMBUK, ["--size", "3", "--vtree", "v"], 2, "--vtree is for circuits"),
        (EXPLICIT, ["--size", "3", "--method", "partition"], 2, "method must be one of"),
        (EXPLICIT, ["--size", "1000000000000"], 1, "memory limit"),
        (NNF, ["--size", "3"], 2, "--size is for automata"),
        (NNF, ["--project", "1-999999999999"], 2, "--project takes"),
        (NNF, ["--project", "7"], 2, "cannot project onto 7"),
        (SDD, ["--vtree", "missing.vtree"], 2, "cannot read missing.vtree"),
    ],
)
def test_mistakes(run, text, options, status, message):
    result = run("count", text, *options)
    assert (result.exit_code, result.stdout) == (status, "")
    assert message in result.stderr
