"""Whether cqest may try the internals of DuckDB's client and of numba. They only make it faster."""

import os

ALLOWED = os.environ.get("CQEST_NO_INTERNALS", "0") in ("", "0")
NO_KERNEL_CACHE = "cqest cannot cache its kernels with this version of numba, so each process compiles them"
