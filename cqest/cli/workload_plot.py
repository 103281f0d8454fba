"""The plot of a workload's q-errors."""

from __future__ import annotations

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

from cqest.cli.workload_files import Item
from cqest.cli.workload_results import Result, q_errors

_SUFFIXES = (".png", ".svg", ".pdf")
_LABELS = {"cqest": "cqest", "duckdb": "DuckDB's planner"}


def check(path: Path, items: Sequence[Item]) -> None:
    """Refuse before the run what could not be drawn after it."""
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"--plot must end in one of {', '.join(_SUFFIXES)}, not {path.name!r}")
    if all(item.truth is None for item in items):
        raise ValueError("--plot draws q-errors, and the workload gives no true counts")
    if find_spec("matplotlib") is None:
        raise ValueError("--plot needs matplotlib: pip install matplotlib")


def draw(path: Path, results: Sequence[Result]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, errors in q_errors(results).items():
        shares = [100 * rank / len(errors) for rank in range(len(errors) + 1)]
        label = f"{_LABELS[name]} (worst {errors[-1]:,.5g})"
        axes.step(shares, [errors[0], *errors], where="pre", linewidth=2, label=label)
    axes.set(
        xlabel="queries, from best to worst (%)", ylabel="q-error (1 is exact)", yscale="log", xlim=(0, 100)
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=150)
