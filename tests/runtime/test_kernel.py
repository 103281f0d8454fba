"""Each case needs new processes, since the cache matters only between them."""

import os
import subprocess
import sys

import pytest

from cqest.runtime.intrinsics import can_prefetch

CALLEE = """
from typing import NamedTuple
from cqest.runtime.kernel import kernel

STEP = {step}

class Pair(NamedTuple):
    {fields[0]}: int
    {fields[1]}: int

@kernel
def scale(x):
    return x * {factor}
"""
CALLER = """
import callee
from callee import STEP, Pair
from cqest.runtime.kernel import kernel

@kernel
def by_function(x):
    return callee.scale(x)

@kernel
def by_constant(x):
    return x + STEP

@kernel
def by_field(pair):
    return pair.a

print(by_function(10), by_constant(10), by_field(Pair(1, 2)))
"""
PREFETCHER = """
import sys
import numba.core.compiler, numba.misc.appdirs, numpy as np
from llvmlite import ir
{damage}
from cqest.runtime.intrinsics import prefetch
from cqest.runtime.kernel import kernel

@kernel
def last(array):
    prefetch(array, 2)
    return array[2]

print(last(np.arange(3)))
"""


@pytest.fixture
def project(tmp_path):
    (tmp_path / "callee.py").write_text(CALLEE.format(step=1, factor=2, fields="ab"))
    (tmp_path / "caller.py").write_text(CALLER)
    return tmp_path


def run(project, **variables):
    switches = ("NUMBA_", "CQEST_")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(switches)}
    home = str(project / "home")
    environment |= {"HOME": home, "XDG_CACHE_HOME": home, **variables}
    done = subprocess.run(
        [sys.executable, "-B", "caller.py"], cwd=project, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip(), done.stderr


def test_the_cache_is_reused_until_anything_in_a_kernel_changes(project):
    output, message = run(project)
    assert output == "20 11 1"
    assert message.count("compiling kernels") == 1
    assert run(project, PYTHONHASHSEED="7") == ("20 11 1", "")

    (project / "callee.py").write_text(CALLEE.format(step=5, factor=3, fields="ba"))
    assert run(project) == ("30 15 2", message)
    assert len(list(project.glob("__pycache__/caller.by_function.*"))) == 1

    for file in project.glob("__pycache__/*.kernel"):
        file.write_bytes(file.read_bytes()[:-100])
    assert run(project) == ("30 15 2", message)


@pytest.mark.skipif(sys.platform == "win32", reason="the user's cache folder cannot be moved there")
def test_an_install_that_cannot_be_written_to(project):
    # Permissions do not stop root, but a file where the folder should be stops everyone.
    (project / "__pycache__").touch()
    (project / "home").touch()
    output, message = run(project)
    assert output == "20 11 1"
    assert "set NUMBA_CACHE_DIR" in message

    (project / "home").unlink()
    assert "later runs reuse them" in run(project)[1]
    assert run(project) == ("20 11 1", "")


@pytest.mark.parametrize(
    ("damage", "no_internals"),
    [
        ("del numba.misc.appdirs.AppDirs", "0"),
        ("del numba.core.compiler.CompileResult._reduce; ir.Module.declare_intrinsic = None", "0"),
        ("", "1"),
    ],
)
def test_kernels_run_without_the_internals_of_numba(project, damage, no_internals):
    (project / "caller.py").write_text(PREFETCHER.format(damage=damage))
    output, message = run(project, CQEST_NO_INTERNALS=no_internals)
    assert output == "2"
    assert message.count("cannot cache its kernels") == bool(damage)
    assert not list(project.rglob("*.kernel"))


@pytest.mark.skipif("NUMBA_DISABLE_JIT" in os.environ, reason="nothing is compiled")
def test_this_numba_can_prefetch():
    assert can_prefetch()
