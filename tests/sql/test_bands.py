"""Bands against DuckDB, on values at which its arithmetic rounds, overflows or meets the calendar."""

import os
import random

import duckdb
import pytest

import cqest
from tests.sql.oracle import translated

SEEDS = int(os.environ.get("CQEST_TEST_SEEDS", "25"))
SMALL = ["0", "1", "2", "3", "-1", "-2", "5"]
FLOATS = [*SMALL, "0.1", "0.2", "0.3", "0.30000000000000004", "-0.0", "nan", "inf", "-inf", "1e-30", "1e-25"]
FLOATS += ["16777216", "16777218", "9007199254740992", "9007199254740994", "1e20", "3e38", "-3e38"]
DAYS = ["1969-12-31", "1970-01-01", "2020-02-29", "2020-03-28", "2020-03-29", "2020-03-30", "2020-04-28"]
TIMES = [*DAYS, "1969-12-31 23:59:59.5", "1969-12-31 23:30", "2020-03-29 00:00:05", "2020-03-29 05:00"]
TIMES += ["2020-03-29 23:30", "2020-10-25", "2020-10-25 23:30", "2011-12-29 12:00", "2011-12-31 12:00"]
VALUES = {
    "TINYINT": [*SMALL, "60", "-60"],
    "INTEGER": [*SMALL, "16777217", "16777219"],
    "BIGINT": [*SMALL, str(2**53 + 1), str(2**53 + 3), str(2**62 - 1), str(-(2**62))],
    "INT8": ["0", "1", *(str(2**63 - i) for i in (1, 2, 4))],
    "HUGEINT": [*SMALL, str(2**100), str(2**100 + 2)],
    "DECIMAL(4, 1)": [*SMALL, "0.1", "0.3", "2.5", "999.9"],
    "DECIMAL(18, 3)": [*SMALL, "0.101", "2.499", "999999999999999.999"],
    "FLOAT": FLOATS,
    "DOUBLE": [*FLOATS, "1e308", "-1e308", "5e-324", "1e-170"],
    "DATE": DAYS,
    "date": [*DAYS, "infinity", "-infinity", "5877641-01-01"],
    "TIMESTAMP": TIMES,
    "TIMESTAMP_S": TIMES,
    "TIMESTAMP_NS": [*TIMES, "2020-03-29 00:00:05.0000004", "2020-03-29 00:00:05.0000006"],
    "TIMESTAMPTZ": TIMES,
}
NUMBERS, MOMENTS = list(VALUES)[:9], ["DATE", "TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_NS", "TIMESTAMPTZ"]
LIMITS = ["0", "1", "2", "-1", "0.1", "0.2", "2.5", "2e0", "0.1::FLOAT", str(2**63 - 1), "$c"]
LIMITS += ["'nan'::DOUBLE", "'inf'::DOUBLE", "-1e39", "NULL::INT", "a.r", "b.r"]
SPANS = [f"INTERVAL '{span}'" for span in ("0 s", "5 s", "-5 s", "4 h", "23 h", "1 day", "-1 day", "1 month")]
SPANS += ["INTERVAL '1 day -30 minutes'", "INTERVAL 1 YEAR", "to_hours(a.r * 12)", "to_days(b.r)"]
UNITS = ["year", "quarter", "month", "day", "hour", "minutes", "second", "millisecond", "microsecond"]
BOUNDS = ["{0} <= {1}", "{0} < {1}", "{0} >= {1}", "{1} < {0}", "{0} BETWEEN {1} AND {2}"]
MAGNITUDES = ["abs({0}) < {1}", "{1} >= abs({0})", "abs({0}) BETWEEN {1} AND {2}"]
CIRCLES = ["pow({0}, 2) + (a.r - b.r) ^ 2 <= {1}", "sqrt(({0}) * ({0}) + (a.r - b.r) ** 2) < {1}"]
KINDS = {
    "numbers": (NUMBERS, ["a.x - b.x"], BOUNDS + MAGNITUDES, LIMITS),
    "circles": (NUMBERS, ["a.x - b.x"], CIRCLES, LIMITS),
    "dates": (["date"], ["a.x - b.x"], BOUNDS + MAGNITUDES, LIMITS),
    "moments": (MOMENTS[1:], ["a.x - b.x"], BOUNDS, SPANS),
    "seconds": (
        MOMENTS[1:],
        ["epoch(a.x - b.x)", "extract(epoch FROM a.x - b.x)"],
        BOUNDS + MAGNITUDES,
        ["5", "84600", "86400", "-86400", "0.5"],
    ),
    "units": (MOMENTS[:3], [f"date_diff('{unit}', a.x, b.x)" for unit in UNITS], BOUNDS + MAGNITUDES, LIMITS),
}


def create(conn, name, type_):
    rows = [f"('{value}', {place % 4 - 1})" for place, value in enumerate(VALUES[type_])]
    values = f"VALUES {', '.join(rows)}, {rows[0]}, (NULL, 1), ('{VALUES[type_][1]}', NULL)"
    conn.execute(f"CREATE OR REPLACE TABLE {name} AS SELECT x::{type_} AS x, r FROM ({values}) v(x, r)")


@pytest.mark.parametrize("kind", KINDS)
def test_a_band_is_indexed_and_has_duckdbs_count(conn, kind):
    types, differences, forms, limits = KINDS[kind]
    indexed = 0
    for seed in range(SEEDS):
        rng = random.Random(f"{kind} {seed}")
        conn.execute(f"SET TimeZone = '{rng.choice(['Europe/Berlin', 'Pacific/Apia'])}'")
        chosen = rng.choices(types, k=2)
        create(conn, "a", chosen[0])
        create(conn, "b", rng.choice(chosen))
        condition = rng.choice(forms).format(rng.choice(differences), *rng.choices(limits, k=2))
        sql = f"FROM a {rng.choice(['', '', 'LEFT', 'SEMI'])} JOIN b ON {condition}"
        params = {"c": rng.choice([2, 2.5])} if "$c" in sql else None
        try:
            ((truth,),) = conn.execute(f"SELECT count(*) {sql}", params).fetchall()
        except (duckdb.OutOfRangeException, duckdb.ConversionException, duckdb.BinderException):
            continue
        indexed += bool(translated(conn, sql, params).branches[0].comparisons)
        assert cqest.estimate_cardinality(sql, conn, params=params, epsilon=0).value == truth, (seed, sql)
    assert indexed > 0.6 * SEEDS
