"""The .mata files of the Mata library: NFAs with explicit symbols, or with formulas over bit vectors."""

from __future__ import annotations

import re
from collections.abc import Iterator

from cqest.automata.formats.formulas import CONSTANTS, OPERATORS, Term, is_name, parse_formula
from cqest.automata.formats.lines import FilePath, Line, Source, shown
from cqest.automata.nfa import NFA
from cqest.automata.succinct.nfa import SuccinctNFA
from cqest.automata.succinct.sets import Cube

_QUOTED = r'"(?:[^"\\]|\\.)*"'
_WORD = re.compile(rf"{_QUOTED}|\S+")
_TOKEN = re.compile(rf"{_QUOTED}|[&|!()]|[^\s&|!()]+")
_TYPING = re.compile(r"%(Alphabet|States|Nodes)(-[a-z]+)?")

_MOST_BITS = 4_096
_MOST_CUBE_BITS = 50_000_000


def read_mata(path: FilePath, *, encoding: str | None = None) -> NFA | SuccinctNFA:
    r"""Read a word automaton in the `.mata` format.

    `%Initial` and `%Final` are `q1 q2`, `q1 | q2`, or `!q1 & !q2` for all but those. In `@NFA-bits`, a label
    is a formula with `!`, `&`, `|`, `\true` and `\false`. Bit i of a letter is the i-th of the file's
    variables, in the order a0, a1, ..., a10, and `%Alphabet-enum` adds ones that no label mentions. There may
    be 4,096 variables, and as many cubes in one label.

    Args:
        path: The file, of at most 32 MiB.
        encoding: For a legacy code page. UTF-8 and UTF-16 need none.

    Returns:
        An `NFA` over strings for `@NFA-explicit`, or a `SuccinctNFA` over integers for `@NFA-bits`.

    Raises:
        ValueError: The file is unreadable or malformed, or has an empty transition, alternation or
            several automata.

    Examples:
        >>> from pathlib import Path
        >>> from cqest.automata import read_mata
        >>> _ = Path("ab.mata").write_text("@NFA-explicit\n%Initial q\n%Final q\nq a q\nq b q\n")
        >>> read_mata("ab.mata").count(10).value
        1024
    """
    return parse_mata(Source.read(path, encoding))


def parse_mata(source: Source) -> NFA | SuccinctNFA:
    lines = _joined(source)
    header = next(lines, None)
    if header is None:
        raise source.ended("without @NFA-explicit or @NFA-bits")
    if header.text not in ("@NFA-explicit", "@NFA-bits"):
        raise header.expected("@NFA-explicit or @NFA-bits")
    keys: dict[str, list[Line]] = {}
    rules: list[Line] = []
    for line in lines:
        if line.text.startswith("@"):
            raise line.error("a second section; a file must hold one automaton")
        if not line.text.startswith("%"):
            rules.append(line)
            continue
        key, *value = line.text.split(maxsplit=1)
        if key not in ("%Initial", "%Final") and not _TYPING.fullmatch(key):
            raise line.error(
                f"the key {shown(key)} is not supported; use %Initial, %Final, %Alphabet or %States"
            )
        keys.setdefault(key, []).append(Line(line.file, line.number, "".join(value)))
    if header.text == "@NFA-explicit":
        transitions = [_explicit(line) for line in rules]
        return NFA(transitions, *_ends(keys, [state for s, _, t in transitions for state in (s, t)]))
    return _bit_automaton(rules, keys)


def _joined(source: Source) -> Iterator[Line]:
    """A backslash at the end of a line continues it."""
    held: list[Line] = []
    for line in source.visible_lines():
        held.append(line)
        if not line.text.endswith("\\"):
            yield Line(line.file, held[0].number, " ".join(part.text.removesuffix("\\") for part in held))
            held = []
    if held:
        raise source.ended("after a backslash that continues the line")


def _unquoted(word: str, line: Line) -> str:
    if not word.startswith('"'):
        return word
    if not re.fullmatch(_QUOTED, word):
        raise line.error(f"the quote in {shown(word)} is not closed")
    return re.sub(r"\\(.)", r"\1", word[1:-1])


def _explicit(line: Line) -> tuple[str, str, str]:
    words = _WORD.findall(line.text)
    if len(words) != 3:
        raise line.expected("a transition 'source symbol target'")
    if words[1] in ("\\true", "\\false", "\\min", "\\max"):
        raise line.error(f"{words[1]} is not an explicit symbol")
    source, symbol, target = (_unquoted(word, line) for word in words)
    return source, symbol, target


def _ends(keys: dict[str, list[Line]], mentioned: list[str]) -> tuple[list[str], list[str]]:
    """The initial and the final states."""
    used = set(mentioned)
    for key in ("%Initial", "%Final", "%States-enum"):
        for line in keys.get(key, []):
            mentioned += [_unquoted(token, line) for token in _TOKEN.findall(line.text) if is_name(token)]
    states = list(dict.fromkeys(mentioned))
    ends: dict[str, list[str]] = {"%Initial": [], "%Final": []}
    for key, chosen in ends.items():
        for line in keys.get(key, []):
            words = line.text.split()  # A state's own name may look like a formula.
            chosen += words if used.issuperset(words) else _states(line, states)
    return ends["%Initial"], ends["%Final"]


def _states(line: Line, states: list[str]) -> list[str]:
    tokens = _TOKEN.findall(line.text)
    if tokens[:1] == ["("] and tokens[-1:] == [")"]:
        tokens = tokens[1:-1]
    names = [_unquoted(token, line) for token in tokens if is_name(token)]
    if len(tokens) == 1 and tokens[0] in CONSTANTS:
        return states if CONSTANTS[tokens[0]] else []
    # A list with commas, or a comment after it, must not pass for the names of unused states.
    plain = rf"{_QUOTED}|[^,;#{{}}]+"
    shape = "".join(
        "q" if is_name(t) and re.fullmatch(plain, t) else t if t in OPERATORS else "?" for t in tokens
    )
    if re.fullmatch(r"q*|q(\|q)*", shape):
        return names
    if re.fullmatch(r"!q(&!q)*", shape):
        excluded = set(names)
        return [state for state in states if state not in excluded]
    raise line.expected("states as 'q1 q2', 'q1 | q2' or '!q1 & !q2' (all but those)")


def _bit_automaton(rules: list[Line], keys: dict[str, list[Line]]) -> SuccinctNFA:
    variables = {name for line in keys.get("%Alphabet-enum", []) for name in _TOKEN.findall(line.text)}
    terms: list[tuple[str, Term, str]] = []
    states: list[str] = []
    for line in rules:
        tokens = _TOKEN.findall(line.text)
        if len(tokens) < 3 or not is_name(tokens[0]) or tokens[-1] in OPERATORS:
            raise line.expected("a transition 'source formula target'")
        source, target = _unquoted(tokens[0], line), _unquoted(tokens[-1], line)
        variables.update(_variables(tokens[1:-1], line))
        if len(variables) > _MOST_BITS:
            raise line.error(f"more than {_MOST_BITS:,} variables")
        cubes = parse_formula(tokens[1:-1], line)
        # Mata writes a state without transitions as 'q \false \true'.
        if cubes and not is_name(tokens[-1]):
            raise line.expected("a state as the transition's target")
        states += [source, target] if is_name(tokens[-1]) else [source]
        terms += [(source, cube, target) for cube in cubes]
        if len(terms) * (len(variables) + 20) > _MOST_CUBE_BITS:
            raise line.error(f"the automaton is too large: {len(terms):,} cubes over {len(variables):,} bits")
    order = sorted(variables, key=_natural, reverse=True)
    digits = {None: "-", False: "0", True: "1"}
    transitions = [(s, Cube("".join(digits[term.get(name)] for name in order)), t) for s, term, t in terms]
    return SuccinctNFA(transitions, *_ends(keys, states))


def _variables(tokens: list[str], line: Line) -> list[str]:
    """A mistyped operator must not pass for one more variable, which would double the alphabet."""
    names = [token for token in tokens if is_name(token)]
    for name in names:
        if not re.fullmatch(r"[^\W\d][\w.]*", name):
            raise line.error(f"expected a variable such as a1, or one of & | ! ( ), not {shown(name)}")
    return names


def _natural(name: str) -> tuple[str, int, str]:
    stem = name.rstrip("0123456789")
    return stem, len(name), name
