"""The HyperBench text format: `R(x, y), S(y, z).`, with comments from `%` or `//` to the end of the line."""

from __future__ import annotations

import os
import re

from cqest.runtime.textfiles import read_text

_COMMENT = re.compile(r"(?:%|//).*")
_NAME = re.compile(r"[^\s(),]+")
_EDGE = re.compile(r"([^\s(),]+)\s*\(([^()]*)\)\s*,?\s*")
_END = re.compile(r"\.?\s*\Z")


def read_hyperbench(path: str | os.PathLike[str]) -> dict[str, list[str]]:
    """Read a hypergraph in the HyperBench format: `R(x, y), S(y, z).`

    A comment runs from `%` or `//` to the end of the line. A name holds no white space, parentheses or
    commas. The commas between edges and the final full stop are optional.

    Args:
        path: The file, in UTF-8 or UTF-16 and with any line ends.

    Returns:
        The edges, as `decompose` takes them.

    Raises:
        ValueError: The file is unreadable or malformed, or two edges have one name.

    Examples:
        >>> from pathlib import Path
        >>> from cqest.hypertree import read_hyperbench
        >>> _ = Path("path.hg").write_text("R(a, b), S(b, c). % Two edges")
        >>> read_hyperbench("path.hg")
        {'R': ['a', 'b'], 'S': ['b', 'c']}
    """
    text = read_text(path)
    try:
        return parse_hyperbench(text)
    except ValueError as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def parse_hyperbench(text: str) -> dict[str, list[str]]:
    text = _COMMENT.sub("", "\n".join(text.removeprefix("\ufeff").splitlines()))
    edges: dict[str, list[str]] = {}
    position = len(text) - len(text.lstrip())

    def fault(problem: str) -> ValueError:
        line = text.count("\n", 0, position) + 1
        return ValueError(f"line {line}: {problem}")

    while not _END.match(text, position):
        edge = _EDGE.match(text, position)
        if not edge or edge[1].startswith((".", ";", ":-")):
            found = text[position : position + 40].partition("\n")[0]
            raise fault(f"expected an edge such as R(x, y), found {found!r}")
        name = edge[1]
        variables = [variable.strip() for variable in edge[2].split(",")] if edge[2].strip() else []
        for variable in variables:
            if not _NAME.fullmatch(variable) or ";" in variable:
                raise fault(f"{name} has the variable {variable!r}; write names with commas between them")
        if name in edges:
            raise fault(f"a second edge is named {name}; give each edge its own name")
        edges[name] = variables
        position = edge.end()
    if not edges:
        raise ValueError("there is no edge; write them as R(x, y), S(y, z).")
    return edges
