"""`cqest explain`."""

import cqest
from cqest.cli import arguments as given
from cqest.cli.connection import connect
from cqest.cli.console import print_json


def explain(
    sql: given.Sql = None,
    file: given.File = None,
    as_json: given.Json = False,
    database: given.Database = None,
    tables: given.Tables = None,
    encoding: given.Encoding = None,
    decimal: given.DecimalMark = None,
) -> None:
    """Show what is counted, over which hypertree, and by which method.

    Example: cqest explain --db shop.duckdb --file query.sql
    """
    text = given.query_text(sql, file, encoding)
    with connect(database, tables, [text], encoding, decimal) as conn:
        plan = cqest.explain(text, conn)
    if as_json:
        print_json(plan.to_dict())
    else:
        print(plan)
