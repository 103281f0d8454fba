"""Runs generated queries through an index: on held columns, by probing, and again with other constants."""

import random
import re
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

import cqest
from cqest.model import costs
from tests.sql.awkward_data import create_tables
from tests.sql.differential import QUERIES_PER_DATABASE, outcome
from tests.sql.generator import generate
from tests.sql.oracle import difference

_CONSTANT = re.compile(r"(?<=[=<>] )(\d\b|'[abA]')")


@contextmanager
def probed(row_work=1e6):
    """Takes every table for large."""
    with patch.multiple(costs, PROBED_ROWS=-1, READ_ROW_WORK=row_work, READ_SUM_ROW_WORK=row_work):
        yield


def index_outcomes(conn, seeds):
    database = None
    for seed in seeds:
        if database != seed // QUERIES_PER_DATABASE:
            database = seed // QUERIES_PER_DATABASE
            schema, index = create_tables(conn, database), cqest.Index(conn)
        query = generate(schema, seed)
        others = {other.sql: other for other in (_with_other_constants(query, seed + i) for i in (0, 1))}
        for variant in (query, *(others.values() if len(others) > 1 else ())):
            yield outcome(conn, seed, variant, partial(_difference, index))


def _with_other_constants(query, seed):
    rng = random.Random(seed)
    sql = _CONSTANT.sub(
        lambda old: str(rng.randrange(4)) if old[0].isdigit() else f"'{rng.choice('abA')}'", query.listing
    )
    return query._replace(sql=sql, listing=sql)


def _difference(index, conn, query, expected):
    differs = partial(difference, conn, query.sql, expected, query.params, query.listing, index)
    try:
        if found := differs():
            return found
        with probed():
            if found := differs():
                return f"probed: {found}"
            walk = cqest.estimate_cardinality(
                query.sql, index, params=query.params, method="walk", epsilon=0.2, delta=1e-6, seed=0
            )
        return None if walk.low <= expected.num_rows <= walk.high else f"walked to {walk}"
    except cqest.CqestError as error:
        return f"{type(error).__name__}: {error}"
