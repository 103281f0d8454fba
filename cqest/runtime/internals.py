"""Whether cqest may try the internals of DuckDB's client and of numba. They only make it faster.

- `duckdb._seam` spares binds. It is used on 2.0.1, and on other versions if it passes a trial in an empty
  database. Without it, a `DESCRIBE` shows whether the query writes, and `conn.sql` runs it.
- A relation's parameter values are used if they come with the text of `sql_query()`.
- numba's cache interface is used unless it fails. There is then no cache, as numba's own can load stale code.
- LLVM's prefetch instruction is used if a trial kernel compiles.

The tests of the connection run on both routes. Set the variable below to run the others without internals.
"""

import os

ALLOWED = os.environ.get("CQEST_NO_INTERNALS", "0") in ("", "0")
NO_KERNEL_CACHE = "cqest cannot cache its kernels with this version of numba, so each process compiles them"
