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

Record = dict[str, Any]
"""One measurement, as saved: `seconds`, `value` and so on; or why there is none, in `skipped` or `error`."""

MAX_RUNS = 5


def median_run(call: Callable[[int], Record], patience: float) -> Record:
    """Time `call(0)`, `call(1)` ... for `patience` seconds; keep the first result and the median time.

    A run that loaded or compiled kernels is not counted, unless that was a negligible part of it.
    """
    from numba.core.event import install_timer

    times: list[float] = []
    first: Record | None = None
    for number in range(2 * MAX_RUNS):
        compiling: list[float] = []
        _reset_peak_memory()
        with install_timer("numba:compiler_lock", compiling.append):
            start = time.perf_counter()
            record = call(number)
            seconds = time.perf_counter() - start
        first = first or record
        if "stopped" in record or sum(compiling) <= 0.05 * seconds:
            times.append(seconds)
            if record.get("converged") is False:
                first = record
        if times and ("stopped" in record or len(times) == MAX_RUNS or sum(times) + seconds > patience):
            break
    assert first is not None
    if "stopped" in record and len(times) > 1:
        times.pop()
    return {
        **first,
        "seconds": statistics.median(times or [seconds]),
        "runs": len(times),
        "peak": _peak_memory(),
    }


def _reset_peak_memory() -> None:
    with suppress(OSError):  # Outside Linux, the peak is that of the process's whole life.
        Path("/proc/self/clear_refs").write_text("5")


def _peak_memory() -> int | None:
    with suppress(OSError, IndexError):
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return None
