"""Print the saved results of benchmarks.speed as Markdown tables, and draw their plot."""

from __future__ import annotations

import argparse
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.speed.results import OTHER, Results, Row, faults, load, misses, records, same_result, truth
from benchmarks.speed.timing import Record
from benchmarks.tables import count, duration, error, factor, table

Rows = dict[str, Row]

_HEADING = (
    "# Benchmark results\n\n`python -m benchmarks.report` wrote this. See [the method](README.md#speed)."
)


def _time(row: Row, column: str = "cqest") -> str:
    record = row.get(column, {})
    if "seconds" not in record:
        if "join_rows" in record:
            return f"skipped: {count(record['join_rows'])} rows"
        return "failed" if "error" in record else "–"
    marks = " (memory)" * (record.get("stopped") == "memory") + " (not converged)" * (
        record.get("converged") is False
    )
    return "> " * ("stopped" in record) + duration(record["seconds"]) + marks


def _timed(rows: Rows, *columns: str) -> Rows:
    return {label: row for label, row in rows.items() if all("seconds" in row.get(c, {}) for c in columns)}


def _ratio(row: Row, slower: str, faster: str = "cqest") -> float:
    return row[slower]["seconds"] / row[faster]["seconds"]


def _speedup(row: Row, slower: str, faster: str = "cqest") -> str:
    if not _timed({"": row}, slower, faster):
        return "–"
    return "> " * ("stopped" in row[slower]) + factor(_ratio(row, slower, faster))


def _memory(row: Row, column: str = "cqest") -> str:
    peak = row.get(column, {}).get("peak")
    return f"{peak / 1e9:.2f} GB" if peak else "–"


def _error(row: Row, column: str = "cqest") -> str:
    record = row.get(column, {})
    if record.get("exact") and truth(row) in (None, record["value"]):
        return "exact"
    return error(record.get("value"), truth(row)) or "–"


def _answers(row: Row, column: str = "cqest") -> str:
    record = row.get(column, {})
    if truth(row) is None and "value" in record:
        return "≈ " * (not record["exact"]) + count(record["value"])
    return count(truth(row))


def _per_query(rows: Rows, columns: dict[str, Callable[[Row], object]]) -> str:
    return table(
        ["Query", *columns],
        ([label, *(cell(row) for cell in columns.values())] for label, row in rows.items()),
    )


def _converged(rows: Rows) -> list[Record]:
    return [row["cqest"] for row in rows.values() if row.get("cqest", {}).get("converged")]


def _comparison(rows: Rows, baseline: str, name: str) -> list[object]:
    both = _timed(rows, "cqest", baseline)
    ratios = {label: _ratio(row, baseline) for label, row in both.items()}
    stopped = sum("stopped" in row[baseline] for row in both.values())
    least = min(ratios, key=ratios.__getitem__)
    mean = "> " * bool(stopped) + factor(statistics.geometric_mean(ratios.values()))
    slower = sum(ratio < 1 for ratio in ratios.values())
    tenfold = sum(ratio >= 10 for ratio in ratios.values())
    return [name, len(both), stopped, mean, tenfold, slower, f"{_speedup(both[least], baseline)} ({least})"]


def projections(rows: Rows) -> Iterator[str]:
    yield f"{len(_converged(rows))} of {len(rows)} converge at the defaults."
    names = {"duckdb": "DuckDB's count", "expert": "Staged SQL"}
    compared = [_comparison(rows, key, name) for key, name in names.items() if _timed(rows, "cqest", key)]
    if compared:
        headers = [
            "Baseline",
            "Queries",
            "Stopped",
            "Geometric mean speed-up",
            "10× or more",
            "Under 1×",
            "Least",
        ]
        yield table(headers, compared)
    yield _per_query(
        rows,
        {
            "Answers": _answers,
            "cqest": _time,
            "Method": lambda row: row.get("cqest", {}).get("method", "–"),
            "Error": _error,
            "Peak": _memory,
            "DuckDB": lambda row: _time(row, "duckdb"),
            "Speed-up": lambda row: _speedup(row, "duckdb"),
            "Staged SQL": lambda row: _time(row, "expert"),
            "Speed-up on staged": lambda row: _speedup(row, "expert"),
            "Floor": lambda row: _time(row, "floor"),
        },
    )
    yield '">" marks a stopped baseline: a lower bound. Staged SQL is "–" where there is no staged form.'
    if any("approx" in row or "planner" in row for row in rows.values()):
        yield _per_query(
            rows,
            {
                "cqest's error": _error,
                "`approx_count_distinct`": lambda row: _time(row, "approx"),
                "Its error": lambda row: _error(row, "approx"),
                "Planner's error": lambda row: _error(row, "planner"),
            },
        )
        yield "`approx_count_distinct` runs the whole join, so it is skipped where that cannot end in time."


def stats(rows: Rows) -> Iterator[str]:
    names = {
        "cqest": "cqest, text seen for the first time",
        "repeated": "cqest, repeated text",
        OTHER: "The other checkout",
        "duckdb": "DuckDB",
    }
    lines = []
    for column, name in names.items():
        if timed := list(_timed(rows, column).values()):
            times = [row[column]["seconds"] for row in timed]
            exact = sum(
                row[column].get("exact", True) and row[column].get("value") == truth(row) for row in timed
            )
            within = sum(abs(row[column].get("value", -1) - truth(row)) <= 0.05 * truth(row) for row in timed)
            figures = map(duration, (sum(times), statistics.median(times), max(times)))
            lines.append([name, len(timed), exact, within, *figures])
    yield table(["", "Queries", "Exact and right", "Within 5%", "Total", "Median", "Worst"], lines)


def _beside_duckdb(rows: Rows) -> str:
    columns: dict[str, Callable[[Row], object]] = {
        "cqest": _time,
        "DuckDB": lambda row: _time(row, "duckdb"),
        "Times DuckDB's": lambda row: _speedup(row, "cqest", "duckdb"),
    }
    if _timed(rows, OTHER):
        columns["The other checkout"] = lambda row: _time(row, OTHER)
    return _per_query(rows, columns)


def _slow(rows: Rows, slack: float) -> list[str]:
    timed = _timed(rows, "cqest", "duckdb").items()
    return [label for label, row in timed if row["cqest"]["seconds"] > 2 * row["duckdb"]["seconds"] + slack]


def tpch_joins(rows: Rows) -> Iterator[str]:
    groups: dict[str, Rows] = {}
    for label, row in _timed(rows, "cqest", "duckdb").items():
        groups.setdefault(label.rpartition("/")[0], {})[label] = row
    lines = []
    for name, group in groups.items():
        ratios = {label: _ratio(row, "cqest", "duckdb") for label, row in group.items()}
        worst = max(ratios, key=ratios.__getitem__)
        others = [_ratio(row, OTHER, "duckdb") for row in _timed(group, OTHER).values()]
        means = [
            f"{statistics.geometric_mean(r):.2f}×" if r else "–" for r in (list(ratios.values()), others)
        ]
        extreme = f"{factor(ratios[worst])} ({worst.rpartition('/')[2]})"
        lines.append([name, len(group), means[0], extreme, len(_slow(group, 0.005)), means[1]])
    headers = ["Queries", "Geometric mean", "Worst", "Over twice plus 5 ms", "The other checkout's mean"]
    yield table(["Times DuckDB's time", *headers], lines)
    yield _beside_duckdb(rows)


def tpc_queries(rows: Rows) -> Iterator[str]:
    yield from tpch_joins(rows)


def awkward(rows: Rows) -> Iterator[str]:
    yield _beside_duckdb(rows)
    yield f"Over twice the reference statement plus 0.1 s: {', '.join(_slow(rows, 0.1)) or 'none'}."


def patterns(rows: Rows) -> Iterator[str]:
    groups: dict[str, Rows] = {}
    for label, row in rows.items():
        groups.setdefault("triangles" if label.endswith("/triangles") else label.rpartition("/")[0], {})[
            label
        ] = row
    lines = []
    for name, group in [*groups.items(), ("All", rows)]:
        timed = _timed(group, "cqest").values()
        times = [row["cqest"]["seconds"] for row in timed] + [float("inf")] * (len(group) - len(timed))
        checked = [row for row in timed if truth(row) is not None]
        held = sum(row["cqest"]["low"] <= truth(row) <= row["cqest"]["high"] for row in checked)
        exact = sum(record["exact"] for record in _converged(group))
        figures = map(duration, (statistics.median(times), max(times)))
        lines.append([name, len(group), len(_converged(group)), exact, f"{held} of {len(checked)}", *figures])
    yield table(
        ["At ε = 0.1", "Queries", "Converged", "Exact", "Interval holds the truth", "Median", "Worst"], lines
    )


def acyclic(rows: Rows) -> Iterator[str]:
    yield _per_query(
        rows,
        {
            "Rows read": lambda row: count(row.get("floor", {}).get("rows")),
            "Count": _answers,
            "cqest": _time,
            "Error": _error,
            "Peak": _memory,
            "Floor": lambda row: _time(row, "floor"),
            "Times the floor": lambda row: _speedup(row, "cqest", "floor"),
            "Staged SQL": lambda row: _time(row, "expert"),
        },
    )


def sampling(rows: Rows) -> Iterator[str]:
    yield _per_query(
        rows, {"Samples": lambda row: count(row["cqest"].get("rows")), "Time": _time, "Peak": _memory}
    )


def threads(rows: Rows) -> Iterator[str]:
    words = {True: "yes", False: "no", None: "–"}
    yield _per_query(
        rows,
        {
            "One thread": lambda row: _time(row, "threads=1"),
            "Two threads": lambda row: _time(row, "threads=2"),
            "Speed-up": lambda row: _speedup(row, "threads=1", "threads=2"),
            "Same result": lambda row: words[same_result(row.get("threads=1", {}), row.get("threads=2", {}))],
        },
    )


def startup(rows: Rows) -> Iterator[str]:
    lines = (
        [label.partition("/")[2], _time(row), "yes" if row["cqest"].get("announced") else "no"]
        for label, row in rows.items()
    )
    yield table(["A new process", "From start to exit", "Says that it is compiling"], lines)


def scale(rows: Rows) -> Iterator[str]:
    yield _per_query(
        rows, {"Answers": _answers, "cqest": _time, "Peak": _memory, "Floor": lambda row: _time(row, "floor")}
    )


def label_words(rows: Rows) -> Iterator[str]:
    yield _per_query(
        rows,
        {
            "Answers": lambda row: _answers(row, "proven"),
            "Proven, ε = 0.1": lambda row: _time(row, "proven"),
            "Error": lambda row: _error(row, "proven"),
            "Peak": lambda row: _memory(row, "proven"),
            "Empirical": lambda row: _time(row, "empirical"),
            "Its error": lambda row: _error(row, "empirical"),
        },
    )


def subplans(rows: Rows) -> Iterator[str]:
    def equal(row: Row) -> str:
        ours, right = row.get("cqest", {}).get("value", {}), truth(row)
        return (
            f"{sum(ours.get(key) == value for key, value in right.items())} of {len(right)}" if right else "–"
        )

    yield _per_query(
        rows,
        {
            "Counts equal to DuckDB's": equal,
            "`estimate_subplans`": _time,
            "One call each": lambda row: _time(row, "one by one"),
            "Speed-up": lambda row: _speedup(row, "one by one"),
            "DuckDB": lambda row: _time(row, "duckdb"),
        },
    )


SECTIONS = {
    section.__name__: section
    for section in (
        projections,
        stats,
        tpch_joins,
        tpc_queries,
        awkward,
        patterns,
        acyclic,
        sampling,
        threads,
        startup,
        scale,
        label_words,
        subplans,
    )
}


def _remarks(label: str, row: Row) -> Iterator[str]:
    yield from (f"- **Fault** in {label}, {fault}" for fault in faults(row))
    yield from (f"- Miss in {label}, {miss}" for miss in misses(row))
    for column, record in records(row).items():
        if record.get("limit"):
            yield f"- No result for {label}, {column}: {record['error']}"
        elif record.get("converged") is False:
            interval = f"[{count(record['low'])}, {count(record['high'])}]"
            if (right := truth(row)) is not None:
                interval += (
                    f" {'holds' if record['low'] <= right <= record['high'] else 'misses'} {count(right)}"
                )
            effort = f"by {record['method']} in {duration(record['seconds'])}"
            yield f"- Not converged: {label}, {column}, {effort}: {interval}"


def _against_other(rows: Rows) -> str:
    ratios = {label: _ratio(row, "cqest", OTHER) for label, row in _timed(rows, "cqest", OTHER).items()}
    if not ratios:
        return ""
    worst = max(ratios, key=ratios.__getitem__)
    return (
        f"cqest takes {statistics.geometric_mean(ratios.values()):.2f} times as long as the other checkout "
        f"in geometric mean, and {ratios[worst]:.2f} times at worst ({worst})."
    )


def markdown(results: Results) -> str:
    parts = [f"Measured on {results['machine']}."]
    for name, section in SECTIONS.items():
        if rows := results["suites"].get(name):
            parts += [f"## {name}", *section(rows), _against_other(rows)]
            parts.append("\n".join(remark for label, row in rows.items() for remark in _remarks(label, row)))
            if mixed := sum(
                len({record["run"] for record in records(row).values()}) > 1 for row in rows.values()
            ):
                parts.append(f"For {mixed} of these queries, the columns come from different runs.")
    return "\n\n".join(filter(None, parts))


def plot(rows: Rows, path: Path) -> None:
    """Each projection's time in cqest, staged SQL and DuckDB, on a logarithmic axis."""
    from matplotlib.figure import Figure

    ordered = sorted(_timed(rows, "cqest").items(), key=lambda item: -item[1]["cqest"]["seconds"])
    figure = Figure(figsize=(8, 1.6 + 0.19 * len(ordered)), layout="constrained")
    axes = figure.subplots()
    series = [
        ("duckdb", "DuckDB", "#d55e00", 46),
        ("expert", "Staged SQL", "#999999", 22),
        ("cqest", "cqest", "#0072b2", 30),
    ]
    for column, name, colour, size in series:
        timed = [
            (row[column], place) for place, (_, row) in enumerate(ordered) if "seconds" in row.get(column, {})
        ]
        for unfinished, marker, suffix in ((False, "o", ""), (True, ">", ", stopped")):
            points = [
                (r["seconds"], y)
                for r, y in timed
                if ("stopped" in r or not r.get("converged", True)) == unfinished
            ]
            if points:
                times, places = zip(*points, strict=True)
                axes.scatter(
                    times, places, s=size, color=colour, marker=marker, label=name + suffix, zorder=2
                )
    axes.set_yticks(range(len(ordered)), [label for label, _ in ordered], fontsize=8)
    axes.set(xscale="log", xlabel="Seconds for the whole call", ylim=(-1, len(ordered)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(color="#e8e8e8")
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path, dpi=130)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.report", description=__doc__)
    parser.add_argument("results", type=Path, nargs="?", default=Path("build/results.json"))
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the projections, as .png or .svg")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write the tables here, as a page")
    options = parser.parse_args(arguments)
    try:
        results = load(options.results)
        if options.out:
            options.out.write_text(f"{_HEADING}\n\n{markdown(results)}\n", encoding="utf-8")
        else:
            print(markdown(results))
        if options.plot:
            if not _timed(rows := results["suites"].get("projections", {}), "cqest"):
                parser.error("the plot needs results of the projections suite")
            plot(rows, options.plot)
    except (OSError, ValueError) as problem:
        parser.error(str(problem))


if __name__ == "__main__":
    main()
