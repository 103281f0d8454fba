"""A file as numbered lines, and errors that point at one."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass

from cqest.runtime.textfiles import read_text

FilePath = str | os.PathLike[str]

MAX_BYTES = 32 << 20

_INTEGER = re.compile(r"[-+]?[0-9]{1,18}")


@dataclass(frozen=True)
class Line:
    """`text` is trimmed, and not empty."""

    file: str
    number: int
    text: str

    def error(self, cause: str) -> ValueError:
        return ValueError(f"{self.file}, line {self.number}: {cause}")

    def expected(self, what: str) -> ValueError:
        return self.error(f"expected {what}, not {shown(self.text)}")

    def integers(self, words: list[str]) -> list[int]:
        for word in words:
            if not _INTEGER.fullmatch(word):
                raise self.error(f"expected an integer of up to 18 digits, not {shown(word)}")
        return [int(word) for word in words]


@dataclass(frozen=True)
class Source:
    name: str
    text: str

    @classmethod
    def read(cls, path: FilePath, encoding: str | None) -> Source:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"expected the path of a file, not {path!r}")
        return cls(os.fspath(path), read_text(path, encoding=encoding, max_bytes=MAX_BYTES))

    def lines(self) -> Iterator[Line]:
        """All but blank lines, and comments that start with #."""
        for number, text in enumerate(self.text.split("\n"), start=1):
            if (text := text.strip()) and not text.startswith("#"):
                yield Line(self.name, number, text)

    def visible_lines(self) -> Iterator[Line]:
        """`lines`, for formats with names: an unseen character would make one name into two."""
        for line in self.lines():
            if not (letters := "".join(line.text.split())).isprintable():
                unseen = next(letter for letter in letters if not letter.isprintable())
                raise line.error(f"the invisible character U+{ord(unseen):04X} cannot be part of a name")
            yield line

    def ended(self, cause: str) -> ValueError:
        """An error at the last line."""
        return Line(self.name, self.text.rstrip().count("\n") + 1, "").error(f"the file ends {cause}")


def shown(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
