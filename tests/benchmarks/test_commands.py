"""The benchmark commands, on what datasets/ builds, and their verdicts on results that are wrong."""

import json
import os
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from benchmarks import report
from benchmarks.guarantee import cases, scores, trials
from benchmarks.speed import __main__ as speed
from benchmarks.speed import results
from benchmarks.speed.worker import Worker
from cqest import Estimate
from datasets import graph


def test_speed_on_a_generated_graph(tmp_path, capsys):
    graph.main([str(tmp_path), "--edges", "2000"])
    out = tmp_path / "results.json"
    arguments = [str(tmp_path), "--suite=projections", "--only=hops3", "--patience=0", f"--out={out}"]
    assert speed.main(arguments) == 0
    row = results.load(out)["suites"]["projections"]["graph/hops3"]
    assert row["cqest"]["converged"]
    assert row["cqest"]["low"] <= row["duckdb"]["value"] == row["expert"]["value"] <= row["cqest"]["high"]
    assert row["floor"]["rows"] == 2000
    assert "1 of 1 converge" in capsys.readouterr().out

    saved = out.read_text()
    assert speed.main([*arguments, "--resume"]) == 0
    assert out.read_text() == saved
    report.main([str(out), "--plot", str(tmp_path / "speed.png"), "--out", str(tmp_path / "results.md")])
    assert "| graph/hops3 |" in (tmp_path / "results.md").read_text(encoding="utf-8")
    assert (tmp_path / "speed.png").read_bytes().startswith(b"\x89PNG")


def test_another_file_is_never_overwritten(tmp_path):
    out = tmp_path / "mine.json"
    out.write_text(json.dumps({"mine": 1}))
    with pytest.raises(SystemExit, match="does not hold results"):
        speed.main([str(tmp_path), f"--out={out}"])
    assert json.loads(out.read_text()) == {"mine": 1}


def test_a_worker_that_dies_is_reported():
    class Exit:
        def __reduce__(self):
            return os._exit, (1,)

    with closing(Worker(None, {})) as worker:
        assert worker.measure(Exit(), deadline=60) == {"error": "the process died"}


def test_the_report_marks_lower_bounds_and_names_faults():
    count = {"value": 7, "low": 7, "high": 7, "exact": True, "converged": True, "seconds": 0.1, "run": "a"}
    stopped = {"stopped": "cap", "seconds": 10, "run": "a"}
    rows = {"set/query": {"known": 8, "cqest": count, "duckdb": stopped}}
    text = report.markdown({"machine": "here", "suites": {"projections": rows}})
    assert "| DuckDB's count | 1 | 1 | > 100× |" in text
    assert "**Fault** in set/query, cqest: the exact count is 7, not 8" in text


def test_too_many_misses_are_a_fault_only_for_a_proven_bound():
    settings = {"exact": False, "converged": True, "method": "walk", "bounds": "proven", "stderr": None}
    hit = Estimate(value=100, low=90, high=110, epsilon=0.2, delta=0.1, seconds=0, **settings)
    miss = replace(hit, value=130, low=120, high=140)
    assert scores.score_counts([hit] * 90 + [miss] * 10, 100, proven=True)[1] == []
    assert scores.score_counts([hit] * 75 + [miss] * 25, 100, proven=True)[1]
    assert scores.score_counts([hit] * 75 + [miss] * 25, 100, proven=False)[1] == []


def test_uniformity_passes_for_the_walk_and_fails_for_rows_of_the_join():
    found = trials.tallies(next(s for s in cases.adversaries() if s.label == "almost empty"), 10, ("walk",))
    assert np.sum(found["walk"].observed) == 1000
    assert scores.score_samples(found["walk"], exactly_uniform=True)[1] == []
    assert scores.score_samples(found[trials.CONTROL], exactly_uniform=True)[1]
