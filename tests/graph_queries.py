PAIRS = "SELECT DISTINCT a.src, b.dst FROM edge a JOIN edge b ON a.dst = b.src"
PATHS = "SELECT count(*) FROM edge a, edge b, edge c WHERE a.dst = b.src AND b.dst = c.src"


def one(conn, sql, *parameters):
    [(value,)] = conn.execute(sql, parameters).fetchall()
    return value


def rows_in(conn, sql):
    return one(conn, f"SELECT count(*) FROM ({sql})")
