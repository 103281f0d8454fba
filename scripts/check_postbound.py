"""Check cqest's PostBOUND adapter against the real package. Run it with Python 3.12 or later:

    python3.12 scripts/check_postbound.py

It installs cqest and PostBOUND into .venv-postbound, or into the folder given as an argument. PostBOUND
goes in without quacklab, which may compile all of DuckDB.
"""

import doctest
import itertools
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
POSTBOUND = "postbound==0.23.0"
ITS_REQUIREMENTS = [
    "lazy-loader~=0.4",
    "levenshtein~=0.27",
    "natsort~=8.4",
    "networkx~=3.5",
    "pandas~=2.3",
    "pglast~=7.10",
    "psycopg[binary]~=3.2",
    "tqdm~=4.67",
]
CONDITIONS = {
    ("u", "p"): "u.id = p.owner",
    ("u", "b"): "u.id = b.owner",
    ("p", "b"): "p.owner = b.owner",
    ("p", "links"): "p.id = links.post",
    ("p",): "p.created <= '2020-03-01'::timestamp",
}
TABLES = {"u": "users u", "p": "posts p", "b": "badges b", "links": "links"}


def written(aliases: set[str], implied: bool = True) -> str:
    kept = [sql for key, sql in CONDITIONS.items() if aliases >= set(key) and (implied or key != ("p", "b"))]
    tables = ", ".join(table for alias, table in TABLES.items() if alias in aliases)
    return f"SELECT count(*) FROM {tables} WHERE {' AND '.join(kept) or 'true'}"


def check() -> None:
    import duckdb
    import postbound as pb

    from cqest.integrations.postbound import CqestEstimator

    conn = duckdb.connect(config={"autoinstall_known_extensions": False})
    conn.execute("""
        CREATE TABLE users AS SELECT i AS id FROM range(40) r(i);
        CREATE TABLE badges AS SELECT i * i % 50 AS owner FROM range(200) r(i);
        CREATE TABLE links AS SELECT i * 7 % 90 AS post FROM range(150) r(i);
        CREATE TABLE posts AS
        SELECT i AS id, i * i % 45 AS owner, TIMESTAMP '2020-01-01' + to_days(i) AS created
        FROM range(100) r(i)""")
    query = pb.parse_query(written(set(TABLES), implied=False))
    table = {reference.identifier(): reference for reference in query.tables()}
    subsets = [frozenset(names) for size in range(1, 5) for names in itertools.combinations(TABLES, size)]
    truth = {names: conn.execute(written(set(names))).fetchall()[0][0] for names in subsets}
    connected = {
        names: rows
        for names, rows in truth.items()
        if "links" not in names or len(names) == 1 or "p" in names
    }

    def counts(parameters: pb.PlanParameterization) -> dict[frozenset[str], int]:
        found = parameters.cardinalities.items()
        return {frozenset(reference.identifier() for reference in key): int(rows) for key, rows in found}

    estimator = CqestEstimator(conn, seed=1)
    assert isinstance(estimator, pb.CardinalityEstimator)
    assert estimator.describe()["seed"] == 1
    assert counts(estimator.generate_plan_parameters(query, None, None)) == connected
    assert counts(estimator.estimate_cardinalities(pb.transform.as_explain(query))) == connected
    assert counts(CqestEstimator(conn, allow_cross_products=True).estimate_cardinalities(query)) == truth
    assert estimator.calculate_estimate(query, [table["u"], table["links"]]).is_unknown()
    assert CqestEstimator(conn, max_size=2).calculate_estimate(query, query.tables()).is_unknown()

    order = pb.JoinTree.create_scan(table["p"])
    for name in ("b", "u", "links"):
        order = order.join_with(table[name])
    along = counts(estimator.generate_plan_parameters(query, order, None))
    assert len(along) == 7
    assert along.items() <= connected.items()

    conn.execute("DELETE FROM users WHERE id > 0")
    estimator.cleanup()
    assert int(estimator.calculate_estimate(query, table["u"])) == 1
    assert not doctest.testmod(sys.modules[CqestEstimator.__module__]).failed
    print(f"PostBOUND {pb.__version__}: all {len(truth)} intermediates equal DuckDB's counts")


def main() -> None:
    if sys.version_info < (3, 12):
        sys.exit("PostBOUND needs Python 3.12 or later; run this script with it.")
    folder = Path(sys.argv[1] if sys.argv[1:] else ROOT / ".venv-postbound").resolve()
    if Path(sys.prefix).resolve() == folder:
        check()
        return
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    if not python.exists():
        venv.create(folder, with_pip=True)
    install = [python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    for command in (
        [*install, "--no-warn-conflicts", "--editable", ROOT, *ITS_REQUIREMENTS],
        [*install, "--no-deps", POSTBOUND],
        [python, __file__, folder],
    ):
        if status := subprocess.call(command):
            sys.exit(status)


if __name__ == "__main__":
    if sys.argv[1:] in (["-h"], ["--help"]):
        print(__doc__)
    else:
        main()
