import pytest

from cqest import CqestWarning
from cqest.runtime.textfiles import decode_text, read_text


@pytest.mark.parametrize("codec", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_and_line_ends(codec):
    assert decode_text("name é\r\n東京\rend\n".encode(codec), "f") == "name é\n東京\nend\n"


@pytest.mark.parametrize(
    ("codec", "text"),
    [("cp1252", "ação, Größe € 5"), ("cp1251", "Москва\nПиво и вода"), ("cp932", "東京都の天気です\n大阪")],
)
def test_a_code_page_is_guessed_aloud(codec, text):
    with pytest.warns(CqestWarning, match=f"read as {codec}: line 2"):
        assert decode_text(f"name\n{text}".encode(codec), "f") == f"name\n{text}"


@pytest.mark.parametrize(
    ("data", "options", "cause"),
    [
        (b"\x00\x01\x00\x00\xff", {}, "not a text file"),
        (b"abcdef", {"max_bytes": 5}, "larger than 5 bytes"),
        (b"\xe9", {"encoding": "utf-8"}, "not valid utf-8"),
        (b"a", {"encoding": "hex"}, "unknown encoding"),
    ],
)
def test_errors_name_the_cause(tmp_path, data, options, cause):
    (tmp_path / "f").write_bytes(data)
    with pytest.raises(ValueError, match=cause):
        read_text(tmp_path / "f", **options)
