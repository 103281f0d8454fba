"""Build the TPC-DS tables (Transaction Processing Performance Council) with tpcgen-cli (Apache-2.0)."""

from __future__ import annotations

from datasets.generated import build_generated

WORKLOADS = {
    "projections": {
        "customer_brands": (
            "SELECT DISTINCT ss_customer_sk, i_brand FROM store_sales JOIN item ON i_item_sk = ss_item_sk"
        ),
    },
}


def main(arguments: list[str] | None = None) -> None:
    build_generated("tpcds", __doc__, ["tpcgen-cli", "tpcds", "parquet"], WORKLOADS, arguments)


if __name__ == "__main__":
    main()
