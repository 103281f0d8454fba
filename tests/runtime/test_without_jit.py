"""Under NUMBA_DISABLE_JIT the kernels are Python, so that they can be debugged. Nothing else may change."""

import json
import os
import subprocess
import sys
from pathlib import Path

import duckdb
import pyarrow as pa
import pytest

import cqest
from cqest.encoding.hashing import hash_bytes
from cqest.runtime.control import Control
from tests.graph_queries import PAIRS, PATHS

TRIANGLES = "FROM edge a, edge b, edge c WHERE a.dst = b.src AND b.dst = c.src AND c.dst = a.src"
RISING = "FROM edge a, edge b WHERE a.dst = b.src AND a.src < b.dst"


def results():
    conn = duckdb.connect(config={"autoinstall_known_extensions": False})
    conn.execute("CREATE TABLE edge AS SELECT i % 7 AS src, i * i % 11 AS dst FROM range(30) r(i)")
    jobs = [(sql, "exact") for sql in (PAIRS, PATHS, TRIANGLES, RISING)] + [(PAIRS, "walk"), (PAIRS, "fpras")]
    counts = [
        cqest.estimate_cardinality(sql, conn, method=method, epsilon=0.5, seed=1).value
        for sql, method in jobs
    ]
    sample = cqest.sample_answers(PAIRS, conn, 5, seed=1).to_pylist()
    words = pa.chunked_array([[None if i % 9 == 0 else "wörd" * (i % 7) + str(i % 5) for i in range(300)]])
    values, (codes,) = hash_bytes([words], Control(), "the words")
    return [counts, sample, values.to_pylist(), codes.tolist()]


@pytest.mark.skipif("NUMBA_DISABLE_JIT" in os.environ, reason="it would compare Python with Python")
def test_python_gives_the_compiled_results_and_no_warning():
    script = "import json, tests.runtime.test_without_jit as test; print(json.dumps(test.results()))"
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", script],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"NUMBA_DISABLE_JIT": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == results()
