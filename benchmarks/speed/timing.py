"""Time one call, with the peak memory of its process."""

from __future__ import annotations

import re
import statistics
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.event import install_timer

Record = dict[str, Any]
"""One measurement, as saved: `seconds`, `value` and so on; or why there is none, in `skipped` or `error`."""

MAX_RUNS = 5
IMPORT_SECONDS = 0.5


def median_run(call: Callable[[int], Record], patience: float, retries: int = 5) -> Record:
    """Time `call(0)`, `call(1)` ... for `patience` seconds; keep the first result and the median time.

    A run that imported modules or loaded kernels is made again, unless that was a negligible part of it.
    """
    runs: list[Record] = []
    while len(runs) < MAX_RUNS:
        compiling: list[float] = []
        modules = len(sys.modules)
        reset_peak_memory()
        with install_timer("numba:compiler_lock", compiling.append):
            start = time.perf_counter()
            record = call(len(runs))
            seconds = time.perf_counter() - start
        warming = sum(compiling) + IMPORT_SECONDS * (len(sys.modules) > modules)
        if warming > 0.05 * seconds and retries:
            retries -= 1
            continue
        if "stopped" in record and runs:  # The cap spans all the runs, so it says nothing of this one.
            break
        runs.append({**record, "seconds": seconds, "peak": peak_memory()})
        if "stopped" in record or sum(run["seconds"] for run in runs) + seconds > patience:
            break
    shown = next((run for run in runs if run.get("converged") is False), runs[0])
    return {**shown, "seconds": statistics.median(run["seconds"] for run in runs), "runs": len(runs)}


def reset_peak_memory() -> None:
    with suppress(OSError):  # Outside Linux, the peak is that of the process's whole life.
        Path("/proc/self/clear_refs").write_text("5")


def peak_memory() -> int | None:
    with suppress(OSError, IndexError):
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return None
