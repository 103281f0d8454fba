"""Build the TPC-H tables (Transaction Processing Performance Council) with tpchgen-cli (Apache-2.0)."""

from __future__ import annotations

import shutil
import subprocess
import sys
import sysconfig
from functools import partial
from pathlib import Path

import duckdb

from datasets.layout import argument_parser, build, import_parquet

_PURCHASES = "FROM orders JOIN lineitem ON l_orderkey = o_orderkey"
WORKLOADS = {
    "projections": {
        "customer_suppliers": f"SELECT DISTINCT o_custkey, l_suppkey {_PURCHASES}",
        "possible_suppliers": (
            f"SELECT DISTINCT o_custkey, ps_suppkey {_PURCHASES} JOIN partsupp ON ps_partkey = l_partkey"
        ),
        "same_supplier_orders": (
            "SELECT DISTINCT a.l_orderkey, b.l_orderkey FROM lineitem a JOIN lineitem b USING (l_suppkey)"
        ),
    },
    "queries": {
        "building_purchases": (
            f"SELECT count(*) {_PURCHASES} JOIN customer ON c_custkey = o_custkey "
            "WHERE c_mktsegment = 'BUILDING'"
        ),
        "local_purchases": (
            f"SELECT count(*) {_PURCHASES} JOIN customer ON c_custkey = o_custkey "
            "JOIN supplier ON s_suppkey = l_suppkey AND s_nationkey = c_nationkey"
        ),
    },
}


def fill(conn: duckdb.DuckDBPyConnection, scratch: Path, *, scale: float) -> None:
    # This environment's own scripts come first: it need not be activated.
    generator = shutil.which("tpchgen-cli", path=sysconfig.get_path("scripts")) or shutil.which("tpchgen-cli")
    if generator is None:
        sys.exit('tpchgen-cli is missing; in the checkout, run: pip install ".[datasets]"')
    command = [generator, "parquet", f"--scale-factor={scale}", f"--output-dir={scratch}", "--quiet"]
    if subprocess.run(command).returncode:
        sys.exit("tpchgen-cli failed")
    for file in sorted(scratch.glob("*.parquet")):
        import_parquet(conn, file)


def main(arguments: list[str] | None = None) -> None:
    parser = argument_parser("tpch", __doc__)
    parser.add_argument("--scale", type=float, default=0.1, help="1 is 6 million line items (default: 0.1)")
    options = parser.parse_args(arguments)
    if not 0.001 <= options.scale <= 100_000:
        parser.error(f"--scale must be between 0.001 and 100000, not {options.scale}")
    build(options, partial(fill, scale=options.scale), WORKLOADS)


if __name__ == "__main__":
    main()
