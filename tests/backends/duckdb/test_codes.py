import re

import numpy as np
import pytest

from cqest.backends.duckdb.scan_sharing import plan_scans
from cqest.model.errors import UnsupportedError
from cqest.model.query import ROW, Comparison, Conjunction, Query
from tests.backends.duckdb.queries import atom, load, query, variable

COLUMNS = {
    "dense": ("INTEGER", "3, 1, 2, 3, 0"),
    "negative": ("SMALLINT", "-3, 1, -2, -3"),
    "offset": ("BIGINT", "9007199254740993, 9007199254740992, 9007199254740994, 9007199254740993"),
    "lowest": ("BIGINT", "-9223372036854775808, -9223372036854775807, -9223372036854775805"),
    "sparse": ("BIGINT", "-9223372036854775808, 9223372036854775807, 0, -1, 0"),
    "sparse int32": ("INTEGER", "-2147483648, 2147483647, 0, 0"),
    "unsigned": ("UBIGINT", "18446744073709551615, 18446744073709551614, 0, 9223372036854775808"),
    "unsigned dense": ("UBIGINT", "18446744073709551615, 18446744073709551613"),
    "unsigned mixed": ("UBIGINT", "1, 9007199254740993, 2, 9007199254740992"),
    "uint32": ("UINTEGER", "4294967295, 4294967290, 4294967295"),
    "boolean": ("BOOLEAN", "true, false, true"),
    "date": ("DATE", "'2020-01-02', 'infinity', '-infinity', '2020-01-01', '2020-1-2'"),
    "time": ("TIME", "'24:00:00', '00:00:00', '00:00:00.000001'"),
    "timestamp": ("TIMESTAMP_NS", "'2020-01-01 00:00:00.000000001', '2020-01-01', 'infinity'"),
    "time zones": ("TIMESTAMP WITH TIME ZONE",
                   "'2020-01-01 01:00+01', '2020-01-01 00:00+00', '2020-01-01 01:00+00'"),
    "time with zone": ("TIME WITH TIME ZONE", "'01:00:00+01', '00:00:00+00', '01:00:00+00', '01:00:00+01'"),
    "text": ("VARCHAR", "'a', 'A', '', 'é', 'a ', 'a' || chr(0), 'z', 'a'"),
    "blob": ("BLOB", r"'\xFF', '\x00', '', 'a', '\xFF'"),
    "uuid": ("UUID", "'ffffffff-0000-0000-0000-00000000000a', 'FFFFFFFF-0000-0000-0000-00000000000A', "
             "'00000000-0000-0000-0000-000000000001'"),
    "decimal": ("DECIMAL(4,1)", "0.1, -0.1, 0.10, 100"),
    "wide decimal": ("DECIMAL(38,2)", "'-1e30', '1e30', 0, '1e30'"),
    "small wide decimal": ("DECIMAL(38,0)", "-9223372036854775808, 9223372036854775807, -1, 0, -1"),
    "partly wide decimal": ("DECIMAL(38,0)", "-1, 18446744073709551615, 0, 9223372036854775808, -1"),
    "double": ("DOUBLE", "'nan', '-nan', '0.0', '-0.0', 'inf', '-inf', 1.5"),
    "float": ("FLOAT", "'nan', '-0.0', '0.0', 0.1"),
    "hugeint": ("HUGEINT", "'170141183460469231731687303715884105727', -1, 10, 9, -1"),
    "uhugeint": ("UHUGEINT", "'340282366920938463463374607431768211455', 1, 10, 9"),
    "bignum": ("BIGNUM", "'1' || repeat('0', 50), -5, 9, 10, 9"),
    "interval": ("INTERVAL", "'1 month', '30 days', '1 day', '24 hours', to_hours(3000000), '-1 day'"),
    "enum": ("ENUM('b', 'a')", "'a', 'b', 'a'"),
    "bit": ("BIT", "'1', '01', '001', '1'"),
    "json": ("JSON", """'{"a":1}', '{"a": 1}', '{"a":1}'"""),
    "list": ("INTEGER[]", "[1, NULL], [1, NULL], [], [NULL], [1], [1, 2]"),
    "list of doubles": ("DOUBLE[]", "['0.0'], ['-0.0'], ['nan'], ['-nan']"),
    "list of intervals": ("INTERVAL[]", "['1 month'], ['30 days'], [to_hours(3000000)]"),
    "array": ("UHUGEINT[2]", "[1, 2], [1, 2], [1, NULL], [10, 2], [9, 2]"),
    "struct": ("STRUCT(a INTEGER, b VARCHAR)", "{a: NULL, b: NULL}, {a: 1, b: 'x'}, {b: 'x', a: 1}"),
    "tuple": ("TUPLE(HUGEINT, VARCHAR)", "(10, 'a'), (9, 'a'), (10, 'a')"),
    "map": ("MAP(INTEGER, INTERVAL)",
            "MAP {1: '1 day', 2: NULL}, MAP {2: NULL, 1: '1 day'}, MAP {1: '24 hours', 2: NULL}"),
    "union": ("UNION(n INTEGER, s VARCHAR)", "1, '1'::VARCHAR, 1, 0"),
    "variant": ("VARIANT", "1, 1.0, repeat('a', 40), 1::BIGINT, [NULL], 2, [NULL]"),
}  # fmt: skip


def fill(conn, type_, values):
    """Tables a and b, which hold the values and NULL, each numbered."""
    items = re.split(r", (?![^\[]*\])(?![^{]*\})(?![^(]*\))", values)
    rows = ", ".join(f"({i}, CAST({item} AS {type_}))" for i, item in enumerate([*items, "NULL"]))
    conn.execute(f"CREATE TABLE a AS FROM (VALUES {rows}) v(i, x); CREATE TABLE b AS FROM a WHERE i % 2 = 0")


def assert_codes_follow_duckdb(conn, key):
    coded = load(conn, query([key], atom("a", {0: "x"}, nullable=True), atom("b", {0: "x"}))).coded
    a, b = (coded_atom.columns[0] for coded_atom in coded.branches[0].atoms)
    assert a.dtype == b.dtype == np.int32
    assert a.min() >= 0 and a.max() == a[-1] == coded.null_codes[0] == coded.sizes[0] - 1
    assert len(set(a)) == conn.sql("SELECT count(*) FROM (SELECT DISTINCT x FROM a)").fetchall()[0][0]
    numbers = [i for (i,) in conn.sql("SELECT i FROM b WHERE x IS NOT NULL").fetchall()]
    assert len(b) == len(numbers)
    for operator, compare in (("=", np.equal), ("<", np.less)):
        expected = conn.sql(f"SELECT a.i, b.i FROM a JOIN b ON a.x {operator} b.x").fetchall()
        found = [(i, numbers[j]) for i, j in np.argwhere(compare.outer(a[:-1], b))]
        assert sorted(found) == sorted(expected), operator


@pytest.mark.parametrize("name", COLUMNS)
def test_codes_have_duckdbs_equality_and_order(conn, name):
    fill(conn, *COLUMNS[name])
    assert_codes_follow_duckdb(conn, COLUMNS[name][0])


@pytest.mark.parametrize(
    "setting",
    [
        "arrow_lossless_conversion = true",
        "arrow_output_version = '1.5'; SET arrow_output_list_view = true",
        "arrow_large_buffer_size = true; SET default_order = 'DESC'; SET default_null_order = 'NULLS_FIRST'",
    ],
)
def test_codes_do_not_depend_on_export_settings(conn, setting):
    conn.execute(f"SET {setting}")
    for name in ("boolean", "text", "blob", "uuid", "decimal", "json", "list", "enum", "double", "variant"):
        fill(conn, *COLUMNS[name])
        assert_codes_follow_duckdb(conn, COLUMNS[name][0])
        conn.execute("DROP TABLE a; DROP TABLE b")


@pytest.mark.parametrize("expression", ["x COLLATE nocase", "x COLLATE noaccent.nocase", "x COLLATE de"])
def test_collations(conn, expression):
    rows = "(VALUES (0, 'a'), (1, 'A'), (2, 'ä'), (3, 'B'), (4, 'b'), (5, NULL)) v(i, x)"
    conn.execute(f"CREATE VIEW a AS SELECT i, {expression} AS x FROM {rows}; CREATE VIEW b AS FROM {rows}")
    assert_codes_follow_duckdb(conn, variable("x", "VARCHAR", collated=True))


def test_a_union_whose_member_is_null(conn):
    type_ = "UNION(n INTEGER, s VARCHAR)"
    fill(conn, type_, "union_value(s := NULL::VARCHAR), union_value(n := NULL::INTEGER)")
    coded = load(conn, query([type_], atom("a", {0: "x"}, nullable=True))).coded
    assert len(set(coded.branches[0].atoms[0].columns[0])) == 3
    with pytest.raises(UnsupportedError, match="whose member is NULL"):
        load(conn, query([type_], atom("a", {0: "x"})))


def test_default_collation(conn):
    conn.execute("SET default_collation = 'nocase'")
    fill(conn, *COLUMNS["text"])
    assert_codes_follow_duckdb(conn, "VARCHAR")


def test_a_collation_does_not_spread_through_a_shared_column(conn):
    conn.execute(
        "CREATE TABLE plain AS SELECT unnest(['a', 'A']) x; CREATE TABLE folded(x TEXT COLLATE nocase)"
    )
    types = [variable("x", "VARCHAR", collated=True), "VARCHAR"]
    atoms = atom("plain", {0: "x"}), atom("folded", {0: "x"}), atom("plain", {1: "x"})
    joined, _, alone = load(conn, query(types, *atoms)).coded.branches[0].atoms
    assert (len(set(joined.columns[0])), len(set(alone.columns[1]))) == (1, 2)


@pytest.mark.parametrize(("name", "different"), [("double", 7), ("interval", 6), ("list of intervals", 3)])
def test_verbatim_variables_keep_equal_values_apart(conn, name, different):
    fill(conn, *COLUMNS[name])
    exact = variable("x", COLUMNS[name][0], verbatim=True)
    codes = load(conn, query([exact], atom("a", {0: "x"}))).coded.branches[0].atoms[0].columns[0]
    assert len(set(codes)) == different


@pytest.mark.parametrize(
    ("type_", "expression"),
    [
        ("BIGINT", "i"),
        ("BIGINT", "i + 5000000000"),
        ("BIGINT", "i * 20 - 7"),
        ("BIGINT", "i * 20 + 5000000000"),
        ("BIGINT", "i * i"),
        ("VARCHAR", "lpad(i::VARCHAR, 7, '0')"),
        ("DOUBLE", "i / 2"),
    ],
)
def test_many_batches_with_nulls(conn, type_, expression):
    rows = 300_000
    source = f"(SELECT CASE WHEN i > 140000 AND i % 7 > 0 THEN {expression} END AS x FROM range({rows}) r(i))"
    coded = load(conn, query([type_], atom(source, {0: "x"}, nullable=True))).coded
    codes = coded.branches[0].atoms[0].columns[0]
    present = (np.arange(rows) > 140000) & (np.arange(rows) % 7 > 0)
    assert np.array_equal(codes != coded.null_codes[0], present)
    assert codes.min() >= 0 and (np.diff(codes[present]) > 0).all() and coded.sizes[0] <= 5 * rows


def test_integers_that_outgrow_32_bits_late(conn):
    source = "(SELECT CASE WHEN i < 200000 THEN i ELSE i * 4294967296 END AS x FROM range(200005) r(i))"
    codes = load(conn, query(["BIGINT"], atom(source, {0: "x"}))).coded.branches[0].atoms[0].columns[0]
    assert np.array_equal(codes, np.arange(200005))


@pytest.mark.parametrize("type_", ["INTEGER", "VARCHAR", "DOUBLE", "INTEGER[]"])
@pytest.mark.parametrize("rows", [0, 2])
def test_no_rows_and_only_nulls(conn, type_, rows):
    conn.execute(f"CREATE TABLE t AS SELECT NULL::{type_} x FROM range({rows})")
    coded = load(conn, query([type_], atom("t", {0: "x"}), atom("t", {0: "x"}, nullable=True))).coded
    dropping, keeping = coded.branches[0].atoms
    assert (dropping.rows, len(dropping.columns[0])) == (0, 0)
    assert list(keeping.columns[0]) == [coded.null_codes.get(0)] * rows


@pytest.mark.parametrize("type_", ["INTEGER", "VARCHAR"])
def test_aliases_hold_the_same_arrays(conn, type_):
    conn.execute(f"CREATE TABLE e(s {type_}, d {type_}); INSERT INTO e VALUES (1, 2), (2, NULL), (2, 3)")
    hops = [atom("e", {i: "s", i + 1: "d"}) for i in range(3)]
    coded = load(conn, query([type_] * 4, *hops, atom("e", {0: "s"}))).coded
    first, second, third, sources = coded.branches[0].atoms
    assert first.columns[0] is second.columns[1] is third.columns[2]
    assert first.columns[1] is second.columns[2] is third.columns[3]
    assert (first.rows, sources.rows, coded.null_codes) == (2, 3, {})


def test_aliases_that_pick_labels_share_scans(conn):
    conn.execute(
        "CREATE TABLE v AS SELECT nullif(i, 3)::INT id, nullif(i % 45, 44) n, ['a', 'A', 'b'][i % 3 + 1] "
        "COLLATE nocase s FROM range(200) r(i)"
    )
    filters = [f"{ROW}.n = {n}" for n in range(-1, 40)] + [f"({ROW}.s = '{s}')" for s in "aAb"]
    atoms = [atom("v", {i: "id"}, where=f, nullable=i % 2 == 1) for i, f in enumerate(filters)]
    labelled = query(["INTEGER"] * len(atoms), *atoms)
    assert len(set(plan_scans(labelled.branches).values())) == 3
    coded = load(conn, labelled).coded
    for i, found in enumerate(coded.branches[0].atoms):
        ids = conn.sql(
            f"SELECT id FROM v {ROW} WHERE {filters[i]} AND (id IS NOT NULL OR {i % 2})"
        ).fetchall()
        assert list(found.columns[i]) == [coded.null_codes[i] if id_ is None else id_ for (id_,) in ids]


def test_an_expression_sees_only_the_rows_of_its_own_filter(conn):
    conn.execute("CREATE TABLE v AS FROM (VALUES (1, '7'), (2, 'x')) v(kind, s)")
    number, text = (
        atom("v", {0: "s::INT"}, where=f"{ROW}.kind = 1"),
        atom("v", {1: "s"}, where=f"{ROW}.kind = 2"),
    )
    coded = load(conn, query(["INTEGER", "VARCHAR"], number, text)).coded
    assert [found.rows for found in coded.branches[0].atoms] == [1, 1]


def test_compared_and_united_variables_share_codes(conn):
    conn.execute(
        "CREATE TABLE a AS SELECT unnest(['m', 'z']) x; CREATE TABLE b AS SELECT unnest(['a', 'z']) x"
    )
    a, b = atom("a", {0: "x"}, counted=False), atom("b", {1: "x"}, counted=False)
    compared = query(["VARCHAR"] * 2, a, b, comparisons=(Comparison(0, "<", 1, "a.x < b.x"),))
    united = Query(compared.variables, (Conjunction((a,), (0,)), Conjunction((b,), (1,))), "rows")
    for coded in (load(conn, compared).coded, load(conn, united).coded):
        columns = [list(c) for branch in coded.branches for a in branch.atoms for c in a.columns.values()]
        assert (columns, coded.sizes) == ([[1, 2], [0, 2]], (3, 3))


def test_an_atom_without_bindings_is_only_counted(conn):
    parameters = {"low": 10, "unused": 1}
    loaded = load(conn, query([], atom("range(100)", where="range >= $low"), parameters=parameters))
    assert loaded.coded.branches[0].atoms[0].rows == 90
