import pytest

from cqest.hypertree import decompose, read_hyperbench

TEXT = "% A triangle (three edges).\nR(x, é),\nS:1 (é,\n  t.z), // the second\nT(t.z,x).\n"
EDGES = {"R": ["x", "é"], "S:1": ["é", "t.z"], "T": ["t.z", "x"]}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_files_as_editors_save_them(tmp_path, encoding, line_end):
    path = tmp_path / "triangle.hg"
    path.write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    assert read_hyperbench(path) == EDGES


@pytest.mark.parametrize(
    "text", [TEXT, "R(x,y) S(y,z) T(z,x)", "R(x,y),S(y,z),T(z,x),\n.", "R(x,y),S(y,z),T(z,x),U()"]
)
def test_decompose_takes_text(text):
    assert decompose(text).width == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("% nothing\n", "no edge"),
        ("R(x,y),\nR(y,z).", "line 2: a second edge is named R"),
        ("R(x,y),\nS(y,z", "line 2: expected an edge"),
        ("R(x y).", "line 1: R has the variable 'x y'"),
        ("R(x;y).", "line 1: R has the variable 'x;y'"),
        ("R(x,,y).", "line 1: R has the variable ''"),
        ("R(x,y).\nS(y,z).", "line 1: expected an edge"),
        ("R(x,y).S(y,z).", "line 1: expected an edge"),
        ("Q(x) :- R(x,y).", "line 1: expected an edge"),
        ("Q(x):-R(x,y).", "line 1: expected an edge"),
        ("triangle.hg", "expected an edge"),
    ],
)
def test_malformed_text_is_refused_with_its_line(text, message):
    with pytest.raises(ValueError, match=message):
        decompose(text)


def test_errors_name_the_file(tmp_path):
    (tmp_path / "bad.hg").write_text("R(x")
    for name in ("bad.hg", "missing.hg"):
        with pytest.raises(ValueError, match=name):
            read_hyperbench(tmp_path / name)
