"""What DuckDB is given to do, on tables that are large enough for that to be asked."""

import math
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import cqest
from cqest.backends.duckdb import hints, scans
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model import costs
from tests.sql.oracle import difference

STAR = "FROM fact JOIN item ON fact.item = item.id JOIN shop ON fact.shop = shop.name"
PAIRS = "FROM fact a JOIN fact b ON a.item = b.item"
RARE = "FROM item a JOIN item b ON a.kind = b.kind AND hash(a.id, b.id) % 5000 = 0"


@pytest.fixture
def shop(conn, monkeypatch):
    monkeypatch.setattr(costs, "ROUTED_ROWS", 2000)
    monkeypatch.setattr(costs, "ROUTED_INTEGER_ROWS", 2000)
    conn.execute("""
        CREATE TABLE fact AS
        SELECT i id, i * 7 % 1000 item, 's' || i % 20 shop, nullif('n' || i % 3001, 'n0') note
        FROM range(20000) t(i);
        CREATE TABLE item AS SELECT i id, i % 10 kind FROM range(1000) t(i);
        CREATE TABLE shop AS SELECT 's' || i AS name, i % 4 region FROM range(20) t(i);
    """)
    return conn


@pytest.fixture
def exported(monkeypatch):
    """The rows of each scan that leave DuckDB."""
    rows, scan = [], Snapshot.scan

    def counting(self, sql, parameters, part, max_rows, take):
        def counted(batch):
            rows[-1] += batch.num_rows
            take(batch)

        rows.append(0)
        return scan(self, sql, parameters, part, max_rows, counted)

    monkeypatch.setattr(Snapshot, "scan", counting)
    return rows


def truth(conn, sql):
    return conn.sql(f"SELECT count(*) FROM ({sql})").fetchall()[0][0]


def steps(conn, sql):
    return [step.split()[0] for step in cqest.explain(sql, conn).pushdown]


@pytest.mark.parametrize(
    "sql",
    [
        f"{STAR} WHERE kind = 3",
        f"SELECT DISTINCT note, region {STAR}",
        f"{STAR} WHERE (fact.id + kind) % 7 = region",
        f"{STAR} WHERE fact.id IN (SELECT id * 3 FROM item) AND fact.id NOT IN (SELECT id FROM item)",
        f"{STAR} WHERE NOT EXISTS (FROM item i WHERE i.id = fact.id AND i.kind <> item.kind)",
        f"SELECT note {STAR} WHERE kind = 1 UNION SELECT note {STAR} WHERE region = 2",
        f"SELECT DISTINCT note {STAR} LIMIT 10",
        STAR.replace("JOIN", "LEFT JOIN") + " AND region = 1 LEFT JOIN item next ON next.id = item.kind",
    ],
)
def test_a_foreign_key_join_stays_in_duckdb(shop, exported, sql):
    count = cqest.estimate_cardinality(sql, shop)
    assert (count.value, count.exact, exported) == (truth(shop, sql), True, [])
    plan = cqest.explain(sql, shop)
    assert (plan.method, plan.fallbacks) == ("exact", ())
    assert "DuckDB:  joins fact+item+shop" in str(plan)
    if "LIMIT" not in sql:
        assert difference(shop, sql, shop.sql(sql).to_arrow_table()) is None


def test_the_width_is_that_of_the_query_as_written(shop):
    plan = cqest.explain(f"{STAR} WHERE kind = region", shop)
    assert (plan.width, len(plan.pushdown)) == (2, 1)


@pytest.mark.parametrize("method", ["walk", "fpras"])
def test_a_forced_method_runs(shop, method):
    sql = f"SELECT DISTINCT note, kind {STAR}"
    count = cqest.estimate_cardinality(sql, shop, method=method, epsilon=0.2, seed=0)
    assert count.method == method and count.low <= truth(shop, sql) <= count.high


def test_one_frequent_key_is_seen(shop):
    shop.execute("INSERT INTO item SELECT 7, i % 10 FROM range(500) t(i)")
    assert "+item" not in str(cqest.explain(f"SELECT DISTINCT note, kind {STAR}", shop).pushdown)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_wrong_guess_stops_at_its_cap(shop, monkeypatch, in_transaction):
    """The join has 4e10 rows, and nothing warns of it."""
    monkeypatch.setattr("cqest.planning.routes.joins._NOISE", np.inf)
    shop.execute("CREATE TABLE hot AS SELECT 'key' k, i, i % 2 odd FROM range(200000) t(i)")
    if in_transaction:
        shop.execute("BEGIN; INSERT INTO shop VALUES ('new', 0)")
    join = "FROM hot a JOIN hot b USING (k) WHERE a.i >= 0"
    assert cqest.estimate_cardinality(join, shop, timeout=30).value == 200000**2
    assert cqest.estimate_cardinality(f"SELECT DISTINCT a.odd, b.odd {join}", shop, timeout=30).value == 4
    assert len(cqest.sample_answers(join, shop, 5, timeout=30)) == 5
    assert truth(shop, "FROM shop") == 20 + in_transaction


def test_a_distinct_join_that_fits_gets_a_cap_that_fits(shop, monkeypatch):
    sql = f"SELECT DISTINCT note, region {STAR}"
    shop.execute("SET memory_limit = '100MB'")
    monkeypatch.setattr(costs, "ENGINE_ROW_BYTES", 4000)
    (step,) = cqest.explain(sql, shop).pushdown
    assert step.startswith("joins fact+item+shop") and "past 23," in step
    assert cqest.estimate_cardinality(sql, shop).value == truth(shop, sql)


@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_filter_makes_room_for_a_join_except_in_a_transaction(shop, monkeypatch, in_transaction):
    sql = f"SELECT f.id {STAR} JOIN fact f ON f.id = fact.id WHERE shop.name = 's3'"
    shop.execute("SET memory_limit = '100MB'" + "; BEGIN" * in_transaction)
    monkeypatch.setattr(costs, "ENGINE_ROW_BYTES", 10_000)
    assert any("fact+item+shop+f" in step for step in cqest.explain(sql, shop).pushdown) != in_transaction
    assert cqest.estimate_cardinality(sql, shop).value == truth(shop, sql)


def test_a_selective_table_shrinks_its_neighbours(shop, exported):
    sql = "FROM item JOIN fact a ON a.item = item.id JOIN fact b ON a.shop = b.shop WHERE item.id = 5"
    assert cqest.estimate_cardinality(sql, shop).value == truth(shop, sql)
    assert sum(exported) < 2000 and "keeps" in steps(shop, sql)


def test_repeated_text_keys_are_grouped(shop, exported):
    sql = "FROM fact a JOIN shop ON a.shop = shop.name JOIN fact b ON b.shop = shop.name"
    assert cqest.estimate_cardinality(sql, shop).value == 20 * 1000**2
    assert exported == [20, 20] and "groups" in steps(shop, sql)


def test_a_look_up_on_text_is_joined_before_the_export(shop):
    shop.execute("CREATE TABLE tag AS SELECT i % 1000 item FROM range(19000) t(i)")
    sql = "FROM fact JOIN shop ON fact.shop = shop.name JOIN tag USING (item)"
    assert cqest.explain(sql, shop).pushdown[0].startswith("joins fact+shop,")
    assert cqest.estimate_cardinality(sql, shop).value == 20000 * 19


@pytest.mark.parametrize("sql", [STAR, PAIRS, "FROM fact", "SELECT DISTINCT note FROM fact"])
def test_sampled_columns_are_fetched_for_the_drawn_rows(shop, exported, sql):
    sample = cqest.sample_answers(sql, shop, 10, seed=1)
    assert exported[-1] < 50 and len(exported) <= 2
    drawn = pa.table(sample.columns, names=[f"c{i}" for i in range(sample.num_columns)])
    assert len(drawn) == 10 and truth(shop.register("drawn", drawn), f"FROM drawn EXCEPT ({sql})") == 0
    prepared = cqest.prepare(sql, shop)
    shop.execute("DROP TABLE fact")
    assert prepared.sample(10, seed=1).equals(sample)


NOTES = "SELECT note, kind FROM fact JOIN item ON fact.item = item.id"


@pytest.mark.parametrize(
    ("sql", "is_written"),
    [
        (f"{NOTES} EXCEPT {NOTES} WHERE fact.id % 3 = 0", True),
        (f"{NOTES} INTERSECT {NOTES} WHERE kind > 2 ORDER BY 1 LIMIT 90000 OFFSET 5", True),
        (f"{NOTES} EXCEPT ALL {NOTES} WHERE kind > 2", True),
        ("FROM fact FULL JOIN item ON fact.item = item.id AND kind > 2", True),
        (f"{NOTES} WHERE fact.id - item.id IN (1000, 6)", True),
        (f"{NOTES} EXCEPT SELECT a.note, b.item {PAIRS} WHERE b.id < 9000", False),
        ("FROM fact FULL JOIN item ON fact.item = item.id OR fact.id = item.id", False),
        ("FROM fact FULL JOIN item ON (fact.item = item.id) IS TRUE", False),
    ],
)
def test_branches_that_repeat_look_ups_run_as_written(shop, sql, is_written):
    count = cqest.estimate_cardinality(sql, shop, epsilon=0)
    assert (count.value, steps(shop, sql) == ["runs"]) == (truth(shop, sql), is_written)


def test_late_samples_are_uniform_in_uneven_buckets(shop, monkeypatch):
    monkeypatch.setattr(scans, "_BUCKETS", 4)
    shop.execute("CREATE TABLE few AS SELECT 'v' || floor(sqrt(i % 36)) v FROM range(3600) t(i)")
    drawn = Counter(cqest.sample_answers("FROM few", shop, 7200, seed=0)["v"].to_pylist())
    counts, expected = np.array([drawn[value] for value in sorted(drawn)]), 200 * np.arange(1, 12, 2)
    assert ((counts - expected) ** 2 / expected).sum() < 20.5  # Chi-squared with 5 degrees, at 0.001.


@pytest.mark.parametrize("sql", [STAR, PAIRS, f"SELECT DISTINCT note, region {STAR}", RARE])
def test_a_seed_gives_the_same_in_any_order_and_on_any_threads(shop, sql):
    found = []
    for threads in (1, 3):
        shop.execute(f"SET threads = {threads}")
        shop.execute(f"CREATE OR REPLACE TABLE fact AS FROM fact ORDER BY hash(id, {threads})")
        shop.execute(f"CREATE OR REPLACE TABLE item AS FROM item ORDER BY hash(id, {threads})")
        count = cqest.estimate_cardinality(sql, shop, seed=3)
        found.append((count.value, cqest.sample_answers(sql, shop, 20, seed=3).to_pylist()))
    assert found[0] == found[1]


def test_a_rare_condition_is_left_to_duckdb(shop, monkeypatch):
    statements, rows = [], Snapshot.rows
    monkeypatch.setattr(Snapshot, "rows", lambda *given: statements.append(given[1]) or rows(*given))
    sql = RARE.replace("a.kind = b.kind", "a.kind % 2 = b.kind % 2")
    assert steps(shop, sql) == ["runs"]
    assert cqest.estimate_cardinality(sql, shop).exact and "hash(" in statements[-1].lower()
    assert difference(shop, sql, shop.sql(sql).to_arrow_table()) is None


def test_a_stream_is_read_once(shop):
    shop.register("stream", shop.sql("FROM item").to_arrow_table().to_reader())
    assert len(cqest.sample_answers("FROM fact JOIN stream ON item = stream.id", shop, 3)) == 3


def test_hints_open_no_file_that_the_filter_rules_out(shop, folder):
    shop.execute("COPY (SELECT *, id % 3 part FROM fact) TO 'parts' (FORMAT parquet, PARTITION_BY part)")
    shop.execute("CREATE VIEW parts AS FROM 'parts/*/*.parquet'")
    next((folder / "parts" / "part=2").iterdir()).write_text("not Parquet")
    sql = "FROM parts JOIN shop ON shop = name WHERE part = 1 AND region = 0"
    assert steps(shop, sql) == ["joins"]
    assert cqest.estimate_cardinality(sql, shop).value == truth(shop, sql)


def test_a_view_of_a_view_of_files_is_still_taken_apart(shop, folder):
    shop.execute("COPY fact TO 'fact.parquet'; CREATE VIEW stored(a, b) AS FROM read_parquet('fact.parquet')")
    shop.execute("CREATE VIEW pairs AS FROM stored x JOIN stored y USING (b); CREATE VIEW same AS FROM pairs")
    assert cqest.estimate_cardinality("FROM same", shop).value == 20000 * 20
    assert len(cqest.explain("FROM same", shop).branches[0].root.children) == 1


def test_a_condition_that_may_fail_is_not_joined_in_the_users_transaction(shop):
    shop.execute("BEGIN; INSERT INTO fact VALUES (-1, -1, 'none', 'n1')")
    assert steps(shop, f"{STAR} WHERE kind = 3") == ["joins"]
    assert "joins" not in steps(shop, f"{STAR} WHERE (fact.id + kind) % 7 = region")


def test_hints_compute_no_column_of_a_row_that_the_filter_drops(shop):
    shop.execute("CREATE VIEW parsed AS SELECT id, if(id < 9, 'x', item::VARCHAR)::INT k FROM fact; BEGIN")
    for sql in ("FROM parsed JOIN item ON k = item.id", "FROM fact JOIN parsed ON k = fact.id"):
        sql += " WHERE parsed.id >= 9"
        assert cqest.estimate_cardinality(sql, shop).value == truth(shop, sql) > 0


def test_a_table_is_taken_for_small_only_for_a_while(conn, monkeypatch):
    sql = "FROM fact JOIN dim USING (k) WHERE dim.k < 5"
    conn.execute("CREATE TABLE fact AS FROM range(9) t(k); CREATE TABLE dim AS FROM range(500) t(k)")
    monkeypatch.setattr(hints, "_RECENT_SECONDS", 1e9)
    assert cqest.estimate_cardinality(sql, conn).value == 5
    conn.execute("INSERT INTO fact SELECT range % 500 FROM range(1000000)")
    assert (cqest.estimate_cardinality(sql, conn).value, cqest.explain(sql, conn).pushdown) == (10_005, ())
    monkeypatch.setattr(hints, "time", SimpleNamespace(monotonic=lambda: math.inf))
    assert cqest.explain(sql, conn).pushdown
