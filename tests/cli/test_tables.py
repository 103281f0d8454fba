import gzip
import warnings
from datetime import date

import pytest

from cqest import CqestWarning
from cqest.cli.connection import connect

CLEAN = 'id,city,price,day\n1,Köln,1234.5,2024-01-15\n2,"Paris, TX",0.25,2024-02-01\n3,Orléans,,2024-03-28\n'
ROWS = [
    (1, "Köln", 1234.5, date(2024, 1, 15)),
    (2, "Paris, TX", 0.25, date(2024, 2, 1)),
    (3, "Orléans", None, date(2024, 3, 28)),
]
GERMAN = "id;city;price;day\n1;Köln;1.234,5;15.01.2024\n2;Paris, TX;0,25;01.02.2024\n3;Orléans;;28.03.2024\n"
JSON_ROWS = [
    '{"id": 1, "city": "Köln", "price": 1234.5, "day": "2024-01-15"}',
    '{"id": 2, "city": "Paris, TX", "price": 0.25, "day": "2024-02-01"}',
    '{"id": 3, "city": "Orléans", "day": "2024-03-28"}',
]
SAVED = {
    "clean.csv": (CLEAN.encode(), None),
    "mark.csv": (CLEAN.encode("utf-8-sig"), None),
    "utf16.csv": (CLEAN.replace("\n", "\r\n").encode("utf-16"), None),
    "unmarked.csv": (CLEAN.encode("utf-16-be"), None),
    "windows.csv": (CLEAN.encode("cp1252"), "read as cp1252: line 2 has '1,Köln"),
    "packed.csv.gz": (gzip.compress(CLEAN.encode()), None),
    "german.csv": (GERMAN.encode(), None),
    "declared.csv": (f"sep=;\n{GERMAN}".encode(), None),
    "tabs.tsv": (GERMAN.replace(";", "\t").encode(), None),
    "title.csv": (f"Sales, by city\n\n{CLEAN}".encode(), "starts on line 3"),
    "padded-title.csv": (f"Sales;;;\nQ1 2024;;;\n;;;\n{GERMAN}".encode(), "starts on line 4"),
    "empty-rows.csv": (("\n" + CLEAN.replace("\n", "\n,,,\n  \n\n")).encode(), None),
    "last-delimiter.csv": (CLEAN.replace("\n", ",\n").encode(), None),
    "missing.csv": (CLEAN.replace(",,", ",NA,").encode(), None),
    "lines.jsonl": ("\r\n".join(JSON_ROWS).encode("utf-16"), None),
    "array.json": (f"[{','.join(JSON_ROWS)}]".encode("utf-8-sig"), None),
}


def load(folder, data, sql="FROM t", name="t.csv", **options):
    (folder / name).write_bytes(data if isinstance(data, bytes) else data.encode())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CqestWarning)
        with connect(None, [f"t={name}"], [sql], **options) as conn:
            return conn.execute(sql).fetchall(), "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(folder, name):
    data, warning = SAVED[name]
    rows, said = load(folder, data, "SELECT id, city, price, day FROM t", name)
    assert rows == ROWS
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("text", "rows", "warning"),
    [
        ("x\n1,5\n2,25\n", None, None),
        ("x;y\n1,250;a\n", [(1.25,)], None),
        ("x;y\n1.250;0,5\n", [(1250,)], None),
        ("x;y\n1.250;0.5\n", [(1.25,)], None),
        ('x,y\n"1,234,567",1\n', [(1234567,)], None),
        ('x,y\n"1,2",1\n"1,20",1\n', [("1,2",), ("1,20",)], "not a plain number"),
        ("x\n12345678901234567890\n", [(12345678901234567890,)], None),
        ("x\n12345678901234567891\n0.5\n", [("12345678901234567891",), ("0.5",)], "read as text"),
        ("x\n1E5\n2E3\n", [("1E5",), ("2E3",)], None),
        ("x,y\nNA,1\nDE,2\n", [("NA",), ("DE",)], None),
        ("x\n01/02/2024\n", [("01/02/2024",)], "day or the month first"),
        ("x\n01/02/2024\n01/13/2024\n", [(date(2024, 1, 2),), (date(2024, 1, 13),)], None),
        ("x\n1\n2\n#REF!\n", [("1",), ("2",), ("#REF!",)], "'#REF!' is not a plain number"),
        ("y,x\na,1\nTotal,1\n", [(1,), (1,)], "the last row, 'Total'"),
        ("x,y\n,kg\n1,2\n3,4\n", [(None,), (1,), (3,)], "line 2 is read as data"),
        ("x\nNA\n1\n3\n", [(None,), (1,), (3,)], None),
        (",x\n0,a\n1,b\n", [("a",), ("b",)], None),
        ("x,y\na,\nb,c\n", [("a",), ("b",)], None),
        ('x,y\n"a\n\nb",1\n', [("a\n\nb",)], None),
        ("x,y\n", [], None),
    ],
)
def test_values(folder, text, rows, warning):
    found, said = load(folder, text, "SELECT x FROM t", decimal="comma" if rows is None else None)
    assert found == ([(1.5,), (2.25,)] if rows is None else rows)
    assert warning in said if warning else not said


def test_an_edge_list_without_a_header_keeps_its_first_row(folder):
    rows, said = load(folder, "# Directed graph\n# From\tTo\n1\t2\n3\t4\n", "SELECT column0, column1 FROM t")
    assert rows == [(1, 2), (3, 4)]
    assert "column0" in said


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("x;y\n1.250;a\n", "'1.250', which may be a fraction or thousands; pass --decimal"),
        ("x,y\n1,2\n3,4,5\n6,7\n", "this row has 3: '3,4,5'"),
        ("\n\n", "is empty"),
        (b"PK\x03\x04....", "save the table as CSV"),
        ("x\nKöln\nOrléans\n".encode() + b"\xe9\n", "line 4 is not UTF-8"),
        (b"\x1f\x8b\x08broken", "cannot read t.csv"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(folder, data, cause):
    with pytest.raises(ValueError, match=cause):
        load(folder, data, "SELECT x FROM t")


def test_options_settle_ambiguity(folder):
    assert load(folder, "x;y\n1.250;a\n", "SELECT x FROM t", decimal="comma") == ([(1250,)], "")
    assert load(folder, "x\nŁódź\n".encode("cp1250"), encoding="cp1250") == ([("Łódź",)], "")


@pytest.mark.parametrize(
    ("sql", "count"),
    [
        ("SELECT DISTINCT code FROM a", 2),
        ("FROM a JOIN b ON a.code = b.id", 1),
        ("FROM a WHERE code IN (SELECT id FROM b)", 1),
        ("FROM (SELECT code AS k FROM a) JOIN b ON k = id", 1),
    ],
)
def test_007_is_not_7(run, folder, sql, count):
    (folder / "a.csv").write_text("code\n007\n7\n")
    (folder / "b.csv").write_text("id\n7\n8\n")
    result = run("count", "--table", "a.csv", "--table", "b.csv", sql)
    assert result.stdout.startswith(f"{count} (exact")
    assert "a.code holds '007'" in result.stderr


def test_007_in_parquet_is_not_7_in_text(run, conn, folder):
    conn.execute("COPY (SELECT unnest(['007', '7']) AS code) TO 'a.parquet'")
    (folder / "b.csv").write_text("id\n7\n8\n")
    result = run("count", "--table", "a.parquet", "--table", "b.csv", "FROM a JOIN b ON code = id")
    assert result.stdout.startswith("1 (exact")


def test_parquet_under_an_odd_name_beside_a_database(run, database, graph):
    graph.execute("COPY (SELECT 1 AS src) TO 'it''s=1.parquet'")
    result = run(
        "count", "--db", database, "--table", 'my "t"=it\'s=1.parquet', 'FROM edge NATURAL JOIN "my ""t"""'
    )
    assert result.stdout.startswith("5 (exact")
