"""Random aggregate queries over three small tables, and how their results differ from DuckDB's."""

import math
import random
from contextlib import contextmanager
from decimal import Decimal
from unittest.mock import patch

import duckdb

import cqest
from cqest.backends.duckdb.aggregates import Aggregator
from cqest.execution.aggregates import distinct, solver

COLUMNS = {
    "k": ("INTEGER", [0, 1, 2, 3, None]),
    "j": ("BIGINT", [0, 1, 2, 3, 4]),
    "i": ("INTEGER", [-7, 0, 1, 2, 5, 900, None]),
    "h": ("HUGEINT", [-(2**70), -1, 3, 2**63, 2**90, None]),
    "u": ("UBIGINT", [0, 5, 2**64 - 1]),
    "d": ("DECIMAL(9, 2)", [*map(Decimal, ("-1.25", "0.07", "3.10", "12345.67")), None]),
    "e": ("DECIMAL(24, 3)", [*map(Decimal, ("-0.001", "2.5", "123456789012345678901.234"))]),
    "f": ("DOUBLE", [-2.5, 0.0, 0.1, 7.0, 1e6, None]),
    "w": ("DOUBLE", [1.0, 2.0, -3.0, 4.0, 0.5, 6.0, None, math.inf, -math.inf, math.nan]),
    "g": ("FLOAT", [0.5, -1.25, 3.0]),
    "s": ("VARCHAR", ["", "a", "B", "é'<", None]),
    "t": ("DATE", ["1999-12-31", "2024-02-29", "2024-03-04", None]),
    "b": ("BOOLEAN", [True, False, None]),
}
_JOINS = [
    "r a JOIN s b ON a.k = b.k JOIN t c ON b.j = c.j",
    "r a JOIN s b ON a.k = b.k JOIN r c ON b.j = c.j",
    "r a JOIN s b ON a.k = b.k AND a.j = b.j JOIN t c ON a.k = c.j",
    "r a JOIN s b ON a.k = b.k JOIN t c ON b.j = c.j AND c.k = a.j",
    "r a LEFT JOIN s b ON a.k = b.k AND b.i > 0 JOIN t c ON a.j = c.j",
    "r a JOIN t c ON a.j = c.j FULL JOIN s b ON a.k = b.k",
    "r a JOIN s b ON a.k = b.k AND a.i < b.i JOIN t c ON b.s = c.s",
    "r a JOIN s b ON a.k = b.k AND a.j <> b.j JOIN t c ON b.j = c.j",
    "r a JOIN s b ON a.k IS NOT DISTINCT FROM b.k, t c",
    "r a JOIN s b ON a.k = b.k OR a.j = b.i JOIN t c ON b.j = c.j",
    "r a JOIN (FROM s UNION ALL FROM t) b ON a.k = b.k JOIN t c ON b.j = c.j",
]
_CONDITIONS = [
    "a.i > 0",
    "c.b",
    "b.s <> 'a'",
    "a.j = 77",
    "a.j <> c.k",
    "a.i + c.i > 2",
    "a.j <= c.k",
    "(a.b OR c.i > 1)",
    "EXISTS (FROM s x WHERE x.j = a.j AND x.i > 1)",
    "NOT EXISTS (FROM t x WHERE x.j = a.j AND x.k = c.k)",
]


def create_tables(conn, seed):
    rng = random.Random(seed)
    for name in "rst":
        conn.execute(
            f"CREATE OR REPLACE TABLE {name} ({', '.join(f'{c} {t}' for c, (t, _) in COLUMNS.items())})"
        )
        rows = [
            [rng.choice(values) for _, values in COLUMNS.values()] for _ in range(rng.choice([4, 14, 22]))
        ]
        texts = [None if value is None else str(value) for row in rows + rows[:2] for value in row]
        marks = ", ".join([f"({', '.join('?' * len(COLUMNS))})"] * (len(rows) + 2))
        conn.execute(f"INSERT INTO {name} VALUES {marks}", texts)


def query(seed):
    """Keys come first in its output. Returns their number too, and whether its rows are in a fixed order."""
    rng = random.Random(seed)
    conditions = rng.sample(_CONDITIONS, rng.choice([0, 0, 1, 1, 2]))
    source = rng.choice(_JOINS) + (f" WHERE {' AND '.join(conditions)}" if conditions else "")
    names = [f"{table}.{column}" for table in "abc" for column in COLUMNS]
    if rng.random() < 0.3:
        names = [f"{rng.choice('abc')}.{rng.choice(kinds)}" for kinds in ("ijk", "idf", "sifdk")]
        names = list(dict.fromkeys(names))[: rng.choice([2, 3])]
        outputs = ", ".join(f"{name} AS {name.replace('.', '_')}" for name in names)
        source = f"SELECT DISTINCT {outputs} FROM {source}"
        if rng.random() < 0.25:
            source += f" UNION SELECT {outputs} FROM {rng.choice(_JOINS[:3])}"
        names, source = [name.replace(".", "_") for name in names], f"({source})"

    def column(kinds):
        return rng.choice([name for name in names if name[-1] in kinds] or names[:1])

    def number(linear=False):
        forms = ["{0}"] * 5 + [
            "{1} + {2}",
            "{1} - 2 * {2}",
            "-({1} - {2}) + {3}",
            "coalesce({1}, 3)",
            "abs({0})",
        ]
        forms += (
            []
            if linear
            else ["{1} * {2}", "({1} - {2}) * ({1} - {2})", "{1} * (1 - {2}) + {3}", "{1} / (9 + {3})"]
        )
        return rng.choice(forms).format(column("ihudefwg"), column("idf"), column("idfj"), column("jk"))

    def aggregate():
        share = rng.choice(["0", "0.25", "0.3", "0.9", "1"])
        call = rng.choice(
            [
                *["count(*)", f"sum({number()})", f"avg({number()})", f"count(DISTINCT {column(COLUMNS)})"]
                * 2,
                f"count({rng.choice([number(), column(COLUMNS)])})",
                f"count(DISTINCT ({column('ijk')}, {column('ijs')}))",
                f"{rng.choice(['min', 'max'])}({rng.choice([number(True), column(COLUMNS)])})",
                f"median({rng.choice([number(True), column(COLUMNS)])})",
                f"quantile_disc({column(COLUMNS)}, {rng.choice([share, '[0.1, 0.5]'])})",
                f"quantile_cont({column('idfg')}, {share})",
            ]
        )
        filters = [f"{column('ijk')} > 1", f"{column('ijk')} < {column('ijk')}", f"{column('ijk')} = 77"]
        return call + (f" FILTER (WHERE {rng.choice(filters)})" if rng.random() < 0.25 else "")

    keys = [
        rng.choice([column("kjstbdf"), column("kjs"), column("ij") + " % 2"]) for _ in range(rng.randrange(4))
    ]
    keys = list(dict.fromkeys(keys))
    whole = ["count(*)", f"sum({column('ij')})", f"count(DISTINCT {column('ijs')})"]
    outputs = [aggregate() for _ in range(rng.randint(1, 3))] + [f"{rng.choice(whole)} AS n"]
    if rng.random() < 0.3:
        forms = [
            "round(100 * {0} / {1}, 2)",
            "{0} - {1}",
            "coalesce({0}, 0) / nullif({1}, 0)",
            "{0} * -{1}",
            "{0} % 3",
        ]
        outputs.append(rng.choice(forms).format(*rng.sample(whole, 2)))
    sql = f"SELECT {', '.join(keys + outputs)} FROM {source}"
    if keys:
        places = ", ".join(str(place + 1) for place in range(len(keys)))
        sql += f" GROUP BY {rng.choice(['ALL', places, ', '.join(keys)])}"
    if rng.random() < 0.3:
        tests = [
            "n > 3",
            "n BETWEEN 2 AND 40",
            "NOT n = 4",
            "n < 2 OR count(*) >= 20",
            f"max({column('ij')}) > 1",
        ]
        sql += f" HAVING {rng.choice(tests)}"
    if is_ordered := bool(keys) and rng.random() < 0.4:
        sql += f" ORDER BY {rng.choice(['n DESC', 'n NULLS FIRST', '-count(*)', '1 DESC'])}, {places}"
        sql += rng.choice(["", " LIMIT 3", " LIMIT 2 OFFSET 2"])
    return sql, len(keys), is_ordered


@contextmanager
def estimating():
    """Makes small inputs take the ways of large ones: an exact result comes only at a large budget."""
    within = solver.Solver._within

    def late(self, cell, aim, feed, budget):
        return within(self, cell, aim, feed, budget) if budget > 2e7 else None

    with (
        patch.object(solver.Solver, "_within", late),
        patch.object(solver.Solver, "_engine_work", math.inf),
        patch("cqest.execution.aggregates.walked._LARGEST_FIRST_BUDGET", 0),
        patch.object(distinct, "_FEW", 0),
    ):
        yield


@contextmanager
def whole_runs():
    """Yields a list of the queries that DuckDB runs in full."""
    run, queries = Aggregator.run_whole, []
    with patch.object(Aggregator, "run_whole", lambda self, query: queries.append(query) or run(self, query)):
        yield queries


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))


def difference(conn, sql, keys, is_ordered=False, source=None, **options):
    """What is wrong with cqest's result, or None; and the result."""
    try:
        expected = conn.sql(sql, params=options.get("params")).to_arrow_table()
    except duckdb.Error:
        expected = None
    try:
        found = cqest.estimate_aggregates(sql, source or conn, **options)
    except cqest.QueryError as error:
        return None if expected is None else f"raised {error}", None
    if expected is None:
        return "DuckDB fails, and cqest does not", found
    if found.value.column_names != expected.column_names or not found.converged:
        return f"has the names {found.value.column_names}, and converged is {found.converged}", found
    if found.exact and found.value.schema.types != expected.schema.types:
        return f"has the types {found.value.schema.types}, not {expected.schema.types}", found
    wanted, rows = (
        rows_of(expected),
        list(zip(*map(rows_of, (found.value, found.low, found.high)), strict=True)),
    )
    if not (is_ordered and found.exact):
        wanted.sort(key=lambda row: repr(row[:keys]))
        rows.sort(key=lambda row: repr(row[0][:keys]))
    if len(rows) != len(wanted):
        return f"has {len(rows)} rows, not {len(wanted)}", found
    for row, truth in zip(rows, wanted, strict=True):
        if not all(map(_holds, truth, *row)):
            return f"has {row} for {truth}", found
    return None, found


def _holds(truth, value, low, high):
    if not isinstance(value, float):
        return repr(truth) == repr(value) == repr(low) == repr(high)
    if truth is None or not math.isfinite(truth):
        return repr(value) == repr(truth) or (low, high) == (-math.inf, math.inf)
    slack = 1e-9 * max(1, abs(float(truth)))
    return low <= value <= high and low - slack <= float(truth) <= high + slack
