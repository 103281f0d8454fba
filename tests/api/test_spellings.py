"""Other spellings of a join: uniform samples, and counts that no pass over the answers could give."""

import pytest

import cqest
from tests.api.test_samples import uniformity

PAIRS = "SELECT r.x, s.y FROM r JOIN s"
SPELLINGS = {
    "full": "SELECT k, r.x, s.x FROM r FULL JOIN s USING (k)",
    "left of a join": "SELECT r.x, t.y FROM r LEFT JOIN (s JOIN r t ON s.y = t.x) ON r.k = s.k",
    "left on or": "SELECT r.x, s.x FROM r LEFT JOIN s ON r.k = s.k OR r.x = s.x",
    "left on <>": "SELECT r.x, s.x FROM r LEFT JOIN s ON r.k = s.k AND r.y <> s.y",
    "semi on or": "SELECT x FROM r SEMI JOIN s ON r.k = s.k OR r.x < s.y - 3",
    "anti of a join": f"{PAIRS} ON NOT EXISTS (FROM r p JOIN s q USING (k) WHERE p.x = r.x AND q.y = s.y)",
    "in a list": "SELECT r.x, s.x FROM r JOIN s ON s.y IN (r.x, r.y)",
    "row not in": "SELECT r.x, s.y FROM r, s WHERE (r.x, s.y) NOT IN (SELECT x, y FROM r)",
    "except": f"{PAIRS} ON r.k <> s.k EXCEPT {PAIRS} USING (y)",
    "intersect": f"{PAIRS} ON r.k <= s.k INTERSECT {PAIRS} ON r.y % 2 = s.x % 2",
    "except all": f"{PAIRS} USING (k) EXCEPT ALL SELECT x, y FROM r",
    "intersect all": "SELECT r.y FROM r JOIN s USING (k) INTERSECT ALL SELECT s.y FROM r, s",
    "or of bands": "SELECT r.x, s.x FROM r JOIN s ON abs(r.x - s.x) < 2 OR r.y - s.y = 1",
    "extremes": "SELECT r.x, s.x FROM r JOIN s ON greatest(r.k, s.k) < least(r.y, s.y)",
    "overlap": "SELECT r.x, s.x FROM r JOIN s ON r.tags && s.tags",
    "any": "SELECT r.x, s.x FROM s LEFT JOIN r ON s.y = ANY (r.tags)",
    "unnests": f"{PAIRS} ON EXISTS (FROM unnest(r.tags) a(e), unnest(s.tags) b(f) WHERE e = f)",
}


def create(conn, rows):
    """Keys are skewed, some have no partner, and lists share from none to several elements."""
    for name, shift in (("r", 0), ("s", 1)):
        conn.execute(f"""
            CREATE TABLE {name} AS
            SELECT {shift} + (i * i % 7) % 5 AS k, i AS x, nullif((i * 5 + {shift}) % 9, 4) AS y,
                   list_transform(range(i % 5), lambda j: (i + j * j) % 8) AS tags
            FROM range({rows}) t(i)""")


@pytest.mark.parametrize("method", ["exact", "walk"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_samples_are_uniform(conn, no_head_start, spelling, method):
    create(conn, 12)
    sql = SPELLINGS[spelling]
    assert uniformity(conn, sql, cqest.sample_answers(sql, conn, 4000, method=method, seed=0)) > 1e-4


def test_that_test_fails_for_a_pair_drawn_once_for_each_shared_element(conn):
    create(conn, 12)
    elements = "(SELECT x, unnest(tags) AS e FROM {0}) {0}"
    sql = f"SELECT r.x, s.x FROM {elements.format('r')} JOIN {elements.format('s')} USING (e)"
    assert uniformity(conn, SPELLINGS["overlap"], cqest.sample_answers(sql, conn, 4000, seed=0)) < 1e-20


def test_unseen_pairs_are_counted_exactly(conn):
    conn.execute("CREATE TABLE n AS SELECT i FROM range(50000) t(i)")
    conn.execute("CREATE TABLE seen AS FROM (VALUES (1, 2), (1, 2), (3, 4), (-1, 0), (3, NULL)) t(p, q)")
    by_except = "SELECT a.i, b.i FROM n a, n b EXCEPT FROM seen"
    assert cqest.estimate_cardinality(by_except, conn, epsilon=0).value == 50_000**2 - 2
    by_not_in = "FROM n a, n b WHERE (a.i, b.i) NOT IN (FROM seen)"
    assert cqest.estimate_cardinality(by_not_in, conn, epsilon=0).value == 50_000**2 - 50_000 - 1


def test_an_except_that_leaves_almost_nothing_is_counted_exactly(conn):
    conn.execute("CREATE TABLE n AS SELECT i, i % 2 AS k FROM range(40000) t(i)")
    pairs = "SELECT a.i, b.i FROM n a JOIN n b USING (k)"
    count = cqest.estimate_cardinality(f"{pairs} EXCEPT {pairs} WHERE a.i > 0 OR b.i > 4", conn, seed=0)
    assert (count.value, count.exact) == (3, True)


def test_an_except_that_leaves_almost_nothing_is_sampled_uniformly(conn):
    conn.execute("CREATE TABLE n AS SELECT i, i % 2 AS k FROM range(40000) t(i)")
    pairs = "SELECT a.i AS p, b.i AS q FROM n a JOIN n b USING (k)"
    sample = cqest.sample_answers(f"{pairs} EXCEPT {pairs} WHERE a.i > 2 OR b.i > 4", conn, 4000, seed=0)
    left = "SELECT p, q FROM range(3) a(p), range(5) b(q) WHERE p % 2 = q % 2"
    assert uniformity(conn, left, sample) > 1e-4
    assert not cqest.sample_answers(f"{pairs} EXCEPT {pairs} WHERE a.i >= 0", conn, seed=0).num_rows


@pytest.mark.parametrize(
    ("sql", "count"),
    [
        ("SELECT a.i, b.i FROM n a, n b EXCEPT ALL FROM seen", 100_000**2 - 3),
        ("SELECT a.i, b.i FROM n a, n b INTERSECT ALL FROM seen", 3),
        ("FROM seen EXCEPT ALL SELECT a.i, b.i FROM n a, n b", 2),
        ("SELECT a.k FROM n a, n b, n c EXCEPT ALL SELECT a.k + 1 FROM n a, n b", 10**15 - 10**10 // 2),
        ("SELECT a.i FROM n a JOIN n b USING (k) INTERSECT ALL SELECT a.i FROM n a, seen", 500_000),
        ("SELECT 1 FROM n a, n b, n c, range(18001) EXCEPT ALL SELECT i FROM n", 18_001 * 10**15 - 2),
    ],
)
def test_the_all_forms_count_copies_without_listing_them(conn, sql, count):
    conn.execute("CREATE TABLE n AS SELECT i // 2 AS i, i % 2 AS k FROM range(100000) t(i)")
    conn.execute("CREATE TABLE seen AS FROM (VALUES (1, 2), (1, 2), (3, 4), (-1, 0), (3, NULL)) t(p, q)")
    assert cqest.estimate_cardinality(sql, conn, epsilon=0).value == count


def test_a_long_list_is_not_copied_for_each_of_its_elements(conn):
    conn.execute("SET memory_limit = '200MB'")
    conn.execute("CREATE TABLE doc AS SELECT range(i * 15000, i * 15000 + 20000) AS words FROM range(3) t(i)")
    prepared = cqest.prepare("SELECT 1 FROM doc a JOIN doc b ON list_has_any(a.words, b.words)", conn)
    assert prepared.estimate(epsilon=0).value == 7
