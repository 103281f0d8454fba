"""Build the TPC-H tables (Transaction Processing Performance Council) with tpchgen-cli (Apache-2.0)."""

from __future__ import annotations

from datasets.generated import build_generated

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


def main(arguments: list[str] | None = None) -> None:
    build_generated("tpch", __doc__, ["tpchgen-cli", "parquet"], WORKLOADS, arguments)


if __name__ == "__main__":
    main()
