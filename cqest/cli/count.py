"""`cqest count`."""

import cqest
from cqest.cli import arguments as given
from cqest.cli.connection import connect
from cqest.cli.console import print_json
from cqest.display.text import estimate_text


def count(
    sql: given.Sql = None,
    file: given.File = None,
    as_json: given.Json = False,
    database: given.Database = None,
    tables: given.Tables = None,
    encoding: given.Encoding = None,
    decimal: given.DecimalMark = None,
    epsilon: given.Epsilon = 0.05,
    delta: given.Delta = 0.05,
    seed: given.Seed = None,
    method: given.Method = "auto",
    bounds: given.Bounds = "proven",
    timeout: given.Timeout = 60.0,
) -> None:
    """Count a query's answers, exactly or with an interval.

    Example: cqest count --table e=edges.csv "SELECT DISTINCT a.src, b.dst FROM e a, e b WHERE a.dst = b.src"
    """
    text = given.query_text(sql, file, encoding)
    with connect(database, tables, [text], encoding, decimal) as conn:
        estimate = cqest.estimate_cardinality(
            text, conn, epsilon=epsilon, delta=delta, seed=seed, method=method, bounds=bounds, timeout=timeout
        )
    if as_json:
        print_json(estimate.to_dict())
    else:
        print(estimate_text(estimate))
