"""Small seeded tables whose values are equal without being identical, or differ although they look alike."""

import random

BIG = 9007199254740992

# name: (type, family of the columns that it can be compared with, values)
COLUMNS = {
    "i": ("INTEGER", "number", ["0", "1", "2", "3"]),
    "j": ("SMALLINT", "number", ["-1", "1", "2"]),
    "k": ("INTEGER", "number", ["1", "2", "3"]),
    "big": ("BIGINT", "number", ["-1", "1", "2", str(BIG), str(BIG + 1)]),
    "ubig": ("UBIGINT", "number", ["1", "2", str(BIG + 1), str(2**64 - 1)]),
    "huge": ("HUGEINT", "number", ["1", "2", str(2**70), str(2**70 + 1)]),
    "d": ("DOUBLE", "number", ["'0.0'", "'-0.0'", "'nan'", "1", "2", "0.1", str(BIG)]),
    "f": ("FLOAT", "number", ["'-0.0'", "'nan'", "1", "0.1", "2"]),
    "dec": ("DECIMAL(4,1)", "number", ["0.1", "1", "2", "0"]),
    "digits": ("VARCHAR", "digits", ["'1'", "'01'", "'2'", "'1.4'"]),
    "v": ("VARCHAR", "text", ["'a'", "'A'", "'b'", "''", "'é'"]),
    "Größe x": ("VARCHAR", "text", ["'a'", "'b'", "'B'"]),
    "nc": ("VARCHAR COLLATE nocase", "text", ["'a'", "'A'", "'b'", "'B'"]),
    "ab": ("ENUM('a', 'b')", "text", ["'a'", "'b'"]),
    "ba": ("ENUM('b', 'a', 'A')", "text", ["'a'", "'b'", "'A'"]),
    "day": ("DATE", "moment", ["'2020-01-01'", "'2020-01-02'", "'1960-01-01'"]),
    "ts": ("TIMESTAMP", "moment", ["'2020-01-01'", "'2020-01-02'", "'2020-01-01 05:00'"]),
    "tz": ("TIMESTAMPTZ", "moment", ["'2020-01-01 00:00+00'", "'2020-01-01 05:00+00'", "'2020-01-02'"]),
    "span": ("INTERVAL", "span", ["'1 month'", "'30 days'", "'1 day'", "'24 hours'"]),
    "id": ("UUID", "uuid", [f"'{digit * 8}-0000-0000-0000-000000000000'" for digit in "07f"]),
    "flag": ("BOOLEAN", "flag", ["true", "false"]),
    "bytes": ("BLOB", "bytes", ["'a'", "'\\x00'", "''"]),
    "list": ("INTEGER[]", "list", ["[1]", "[1, NULL]", "[]", "[1, 2]"]),
    "pair": ("STRUCT(p INTEGER, q VARCHAR)", "pair", ["(1, 'a')", "(NULL, 'a')", "(NULL, NULL)", "(2, 'A')"]),
}
TABLE_ROWS = {"r": 6, "s": 5, "t": 7, "w": 4, "void": 0}
VIEWS = {
    "joined": "SELECT r.i, s.k, r.v AS v FROM r JOIN s ON r.k = s.i",
    "filtered": "SELECT i, k + 1 AS k, v FROM t WHERE k < 3",
    "deduplicated": "SELECT DISTINCT r.i, t.k, t.v FROM r, t WHERE r.k = t.i",
}


def create_tables(conn, seed):
    """Returns the column names of each table and view. All of them have i, k and v."""
    rng = random.Random(f"tables {seed}")
    conn.execute(f"SET TimeZone = '{rng.choice(['UTC', 'America/New_York'])}'")
    conn.execute(f"SET default_collation = '{'nocase' if seed % 16 == 15 else ''}'")
    conn.execute("CREATE OR REPLACE MACRO twice(x) AS x * 2")
    rare = [name for name in COLUMNS if name not in ("i", "k", "v")]
    schema = {}
    for table, rows in TABLE_ROWS.items():
        names = schema[table] = ["i", "k", "v", *rng.sample(rare, 9)]
        columns = ", ".join(f'"{name}" {COLUMNS[name][0]}' for name in names)
        conn.execute(f"CREATE OR REPLACE TABLE {table} ({columns})")
        values = [", ".join(_value(rng, name) for name in names) for _ in range(rows - 1)]
        if rows:
            conn.execute(f"INSERT INTO {table} VALUES ({'), ('.join([*values, values[0]])})")
    for view, definition in VIEWS.items():
        conn.execute(f"CREATE OR REPLACE VIEW {view} AS {definition}")
        schema[view] = ["i", "k", "v"]
    return schema


def _value(rng, name):
    type_, _, values = COLUMNS[name]
    value = "NULL" if rng.random() < 0.15 else rng.choice(values)
    return f"CAST({value} AS {type_.removesuffix(' COLLATE nocase')})"
