"""The one place where users' text files are decoded."""

from __future__ import annotations

import codecs
import io
import os
import re
import warnings
from collections.abc import Callable, Iterator
from typing import BinaryIO, TextIO

from cqest.model.errors import CqestWarning

MAX_BYTES = 256 << 20
CHUNK_BYTES = 1 << 20

# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LATIN_PAGES = ["cp1252", "cp1250"]
_OTHER_PAGES = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp1253", "cp1255", "cp1256"]


def read_text(
    path: str | os.PathLike[str], *, encoding: str | None = None, max_bytes: int = MAX_BYTES
) -> str:
    """The text of a file, with "\\n" line ends and no byte-order mark.

    Unicode is recognised. A legacy code page can only be guessed, so the guess comes with a `CqestWarning`
    unless `encoding` names it. Anything unreadable is a `ValueError` that names the cause.
    """
    try:
        with open(path, "rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise ValueError(f"cannot read {os.fspath(path)}: {error.strerror or error}") from None
    if len(data) > max_bytes:
        raise ValueError(f"{os.fspath(path)} is larger than {max_bytes:,} bytes")
    return decode_text(data, os.fspath(path), encoding=encoding)


def decode_text(data: bytes, name: str, *, encoding: str | None = None) -> str:
    """`read_text` for bytes that were already read; `name` stands for them in messages."""
    return "".join(text_chunks(lambda: io.BytesIO(data), name, encoding=encoding))


def text_chunks(reopen: Callable[[], BinaryIO], name: str, *, encoding: str | None = None) -> Iterator[str]:
    """`read_text` in pieces, for a file of any size. `reopen` opens it from the start."""
    codec = _choose_codec(reopen, name, encoding)
    stream: TextIO
    with io.TextIOWrapper(reopen(), encoding=codec) as stream:
        try:
            chunk = stream.read(CHUNK_BYTES).lstrip("\ufeff")
            while chunk:
                if "\0" in chunk:
                    raise ValueError(f"{name} is not a text file: it holds NUL characters")
                yield chunk
                chunk = stream.read(CHUNK_BYTES)
        except UnicodeError:
            raise ValueError(f"{name} is not valid {codec} text; name its encoding (--encoding)") from None


def _choose_codec(reopen: Callable[[], BinaryIO], name: str, encoding: str | None) -> str:
    if encoding is not None:
        try:
            "a".encode(encoding)
        except LookupError:
            raise ValueError(f"unknown encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    with reopen() as file:
        head = file.read(4096)
    for mark, codec in _MARKS:
        if head.startswith(mark):
            return codec
    if encoding is not None:
        return encoding
    if b"\0" in head:
        # Without a mark, UTF-16 shows in the zero half of each ASCII character.
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 8 and max(even, odd) > 8 * min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        raise ValueError(f"{name} is not a text file: it holds NUL characters")
    return "utf-8" if _is_utf8(reopen) else _guess_code_page(reopen, name)


def _is_utf8(reopen: Callable[[], BinaryIO]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        with reopen() as file:
            while chunk := file.read(CHUNK_BYTES):
                decoder.decode(chunk)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _guess_code_page(reopen: Callable[[], BinaryIO], name: str) -> str:
    from charset_normalizer import from_bytes

    evidence = _lines_beyond_ascii(reopen)
    sample = b"\n".join(evidence.values())
    odd = [number for number, line in evidence.items() if not _decodes(line, "utf-8")]
    high = re.findall(rb"[\x80-\xff]+", sample)
    in_utf8 = sum(len(run) for run in high if _decodes(run, "utf-8"))
    if not odd or in_utf8 >= 0.6 * sum(map(len, high)):
        where = f"line {odd[0]}" if odd else "a later line"
        raise ValueError(f"{name} has UTF-8 text, but {where} is not UTF-8; save it all in one encoding")
    # Western text has its accented letters among plain ones; other scripts have whole words of high bytes.
    foreign = re.findall(
        rb"[\x81-\x83]|[\x80-\xff]{4}|(?<![A-Za-z\x80-\xff])[\x80-\xff]{2,}(?![A-Za-z])", sample
    )
    words = b" ".join(re.findall(rb"(?:[\x80-\xff][\x40-\xff]?)+", sample))
    if 4 * len(foreign) < len(high) and (latin := [page for page in _LATIN_PAGES if _decodes(sample, page)]):
        codec = latin[0]
    elif best := from_bytes(words, cp_isolation=_OTHER_PAGES).best():
        codec = best.encoding
    else:
        raise ValueError(f"{name} is not UTF-8 (line {odd[0]}); name its encoding (--encoding)")
    line = evidence[odd[0]].decode(codec, "replace")
    start = max(0, next((at for at, letter in enumerate(line) if not letter.isascii()), 0) - 20)
    warnings.warn(
        f"{name} is not UTF-8, and was read as {codec}: line {odd[0]} has {line[start : start + 50]!r}; "
        "if that is wrong, name its encoding (--encoding)",
        CqestWarning,
        stacklevel=2,
    )
    return codec


def _lines_beyond_ascii(reopen: Callable[[], BinaryIO], most: int = 500) -> dict[int, bytes]:
    found: dict[int, bytes] = {}
    with io.TextIOWrapper(reopen(), encoding="latin-1") as lines:
        for number, line in enumerate(lines, 1):
            if not line.isascii():
                found[number] = line.rstrip("\n").encode("latin-1")
                if len(found) == most:
                    break
    return found


def _decodes(data: bytes, codec: str) -> bool:
    try:
        data.decode(codec)
    except UnicodeDecodeError:
        return False
    return True
