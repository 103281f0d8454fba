"""Queries over the `graph` fixture, one for each way through the planner."""

HOPS = "FROM edge a JOIN edge b ON a.dst = b.src"
TRIANGLE = f"{HOPS} JOIN edge c ON c.src = a.src AND c.dst = b.dst"

SHAPES = {
    "endpoints": f"SELECT DISTINCT a.src, c.dst {HOPS} JOIN edge c ON b.dst = c.src",
    "branching": (
        "WITH few AS (FROM edge WHERE (src + dst) % 4 = 0) "
        "SELECT DISTINCT x.dst, y.dst, z.dst FROM edge m, few x, few y, few z, few w "
        "WHERE x.src = m.src AND y.src = m.dst AND w.src = m.dst AND z.src = w.dst"
    ),
    "triangles": f"SELECT * {TRIANGLE}",
    "projected cycle": f"SELECT DISTINCT a.src, t.dst {TRIANGLE} JOIN edge t ON t.src = c.dst",
    "output inequality": f"SELECT DISTINCT a.src, b.dst {HOPS} WHERE a.src < b.dst",
    "existential inequality": (
        f"SELECT DISTINCT a.src, c.dst {HOPS} JOIN edge c ON b.dst = c.src WHERE a.dst > b.dst + 9"
    ),
    "predicate": f"SELECT a.src, b.dst {HOPS} WHERE (a.src + b.dst) % 3 = 0",
    "anti join": (
        f"SELECT a.src, b.dst {HOPS} WHERE NOT EXISTS (FROM edge c WHERE c.src = a.src AND c.dst = b.dst)"
    ),
    "union": f"SELECT a.src, b.dst {HOPS} UNION SELECT b.dst, a.src::BIGINT {HOPS}",
    "full overlap": f"SELECT a.src, b.dst {HOPS} UNION SELECT a.src, b.dst {HOPS} WHERE a.src >= 0",
    "no overlap": f"SELECT a.src, b.dst {HOPS} UNION SELECT -1 - a.src, b.dst {HOPS}",
    "union all": f"SELECT DISTINCT a.src, b.dst {HOPS} UNION ALL SELECT * FROM edge",
    "or": "SELECT DISTINCT a.src, b.dst FROM edge a, edge b WHERE a.dst = b.src OR a.dst = b.dst",
}

EMPTY = {
    "no join": f"SELECT DISTINCT a.src, b.dst {HOPS} WHERE b.src < 0",
    "no cycle": f"SELECT * {HOPS} JOIN edge c ON c.src = b.dst AND c.dst = a.src "
    "WHERE a.src < a.dst AND b.src < b.dst AND c.src < c.dst",
    "no match": f"SELECT DISTINCT a.src, b.dst {HOPS} WHERE a.src < b.dst AND b.dst < a.src",
    "empty union": f"SELECT a.src {HOPS} WHERE a.src < 0 UNION SELECT dst FROM edge WHERE false",
}


def true_count(conn, sql):
    return conn.sql(f"SELECT count(*) FROM ({sql})").fetchall()[0][0]


def rows_of(table):
    return list(zip(*(column.to_pylist() for column in table.columns), strict=True))
