"""Timbuk files: tree automata, with rules written bottom-up as `f(q1, q2) -> q`."""

from __future__ import annotations

import re

from cqest.automata.formats.lines import FilePath, Line, Source, shown
from cqest.automata.tree import TreeAutomaton

_SECTION = re.compile(r"(Ops|Automaton|States|Final\s+States|Transitions)(?:\s+|$)")
_NAME = re.compile(r"[^\s(),]+")
_RANK = re.compile(r":[0-9]+$")


def read_timbuk(path: FilePath, *, encoding: str | None = None) -> TreeAutomaton:
    r"""Read a tree automaton in the Timbuk format.

    It needs `Final States`, and `Transitions` one a line. The arities in `Ops` and the list of `States` bind
    nothing, and `(* comments *)` are skipped.

    Args:
        path: The file, of at most 32 MiB.
        encoding: For a legacy code page. UTF-8 and UTF-16 need none.

    Returns:
        The automaton. It reads top-down, so the file's final states are its initial ones.

    Raises:
        ValueError: The file is unreadable or malformed, or has an empty transition or several automata.

    Examples:
        >>> from pathlib import Path
        >>> from cqest.automata import read_timbuk
        >>> _ = Path("binary.timbuk").write_text("Final States q\nTransitions\na -> q\nf(q, q) -> q\n")
        >>> read_timbuk("binary.timbuk").count(7).value
        5
    """
    return parse_timbuk(Source.read(path, encoding))


def parse_timbuk(source: Source) -> TreeAutomaton:
    sections: dict[str, list[Line]] = {}
    current: list[Line] | None = None
    for line in without_comments(source).visible_lines():
        text = line.text
        if (header := _SECTION.match(text)) and (header[1] == "Transitions" or "->" not in text):
            name = " ".join(header[1].split())
            if name in sections:
                raise line.error(f"a second '{name}' section; a file must hold one automaton")
            current = sections[name] = []
            text = text[header.end() :]
        if current is None:
            raise line.expected("a section: Ops, Automaton, States, Final States or Transitions")
        if "->" in text and current is not sections.get("Transitions"):
            raise line.error("a transition stands outside the 'Transitions' section")
        if text:
            current.append(Line(line.file, line.number, text))
    for name in ("Final States", "Transitions"):
        if name not in sections:
            raise source.ended(f"without a '{name}' section")
    # Files in use declare wrong arities and leave states out, so the declarations bind nothing.
    only_states = set(_names(sections.get("States", []))) - set(_names(sections.get("Ops", [])))
    transitions = [_transition(line, only_states) for line in sections["Transitions"]]
    return TreeAutomaton(transitions=transitions, initial=_names(sections["Final States"]))


def without_comments(source: Source) -> Source:
    """Blank out each (* comment *), and keep the line numbers."""
    kept, start = [], 0
    for opening in re.finditer(r"(?m)^[ \t]*#.*|\(\*", source.text):
        if opening[0] != "(*" or opening.start() < start:
            continue
        stop = source.text.find("*)", opening.end())
        if stop < 0:
            raise source.ended("inside a comment that starts with (*")
        kept += [
            source.text[start : opening.start()],
            " " + "\n" * source.text.count("\n", opening.end(), stop),
        ]
        start = stop + 2
    return Source(source.name, "".join(kept) + source.text[start:])


def _names(lines: list[Line]) -> list[str]:
    names = []
    for line in lines:
        for word in line.text.split():
            if not _NAME.fullmatch(word):
                raise line.error(f"expected names with spaces between them, not {shown(word)}")
            names.append(_RANK.sub("", word))
    return names


def _transition(line: Line, only_states: set[str]) -> tuple[str, str, tuple[str, ...]]:
    left, arrow, state = (part.strip() for part in line.text.partition("->"))
    symbol, opening, rest = (part.strip() for part in left.partition("("))
    inside = rest.removesuffix(")").strip()
    children = tuple(child.strip() for child in inside.split(",")) if inside else ()
    closed = not opening or rest.endswith(")")
    if not arrow or not closed or "->" in state or not all(map(_NAME.fullmatch, (symbol, state, *children))):
        raise line.expected("a transition such as 'f(q1, q2) -> q' or 'a -> q'")
    if not opening and symbol in only_states:
        raise line.error(
            f"{shown(symbol)} is a state, and empty transitions are not supported; list symbols in Ops"
        )
    return _RANK.sub("", state), symbol, tuple(_RANK.sub("", child) for child in children)
