"""SQL text as tokens, and spans of them.

Whatever DuckDB evaluates is cut from the user's own text, because SQL printed back from a sqlglot tree
can mean something else. sqlglot keeps no spans, so pieces are cut here, at brackets and reserved words.
"""

from __future__ import annotations

import re
import string
from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

_LETTER = r"(?:[A-Za-z_]|[^\s\x00-\x7f])"
_TOKEN = re.compile(
    rf"""\s*+(?:
      (?P<comment>--[^\n\r]*+|/\*)
    | (?P<string>[eE]'(?:[^'\\]++|\\.|'')*+'?|[xXbBnN]?'(?:[^']++|'')*+'?
        |(?P<tag>\$(?:{_LETTER}(?:{_LETTER}|\d)*+)?\$).*?(?:(?P=tag)|\Z))
    | (?P<word>{_LETTER}(?:[\w$]++|{_LETTER})*+)
    | (?P<number>(?:\d[\d_]*+(?:\.[\d_]*+)?|\.\d[\d_]*+)(?:[eE][+-]?\d+)?)
    | (?P<quoted>"(?:[^"]++|"")*+"?)
    | (?P<parameter>\$(?:{_LETTER}|\d)++|\?\d*+)
    | (?P<symbol>::|:=|=>|->>|->|<=|>=|<>|!=|==|\|\||\S)
    )""",
    re.VERBOSE | re.DOTALL,
)
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_OPENS = re.compile(r"\s*(\(|--|/\*)")
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_CLOSERS = {"(": ")", "[": "]", "{": "}", "case": "end"}

QUERY_STARTS = frozenset(
    {"select", "from", "with", "values", "table", "pivot", "unpivot", "pivot_wider", "pivot_longer"}
    | {"describe", "summarize", "show"}
)


def fold(name: str) -> str:
    """DuckDB ignores the case of ASCII letters only."""
    return name.lower() if name.isascii() else name.translate(_ASCII_LOWER)


def word_set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_BEFORE_OPERAND = word_set("select distinct where on and or by when then else ( , = < > <= >= <> != + - /")


def quote(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Token(NamedTuple):
    """`key` is a symbol, or a folded word that may be a keyword. `name` is a folded identifier."""

    kind: str
    key: str
    name: str
    start: int
    end: int


_NOTHING = Token("nothing", "", "", 0, 0)


def tokenize(sql: str) -> list[Token]:
    """The tokens, comments included, by DuckDB's lexical rules."""
    tokens = []
    position, previous = 0, ""
    while match := _TOKEN.match(sql, position):
        kind = match.lastgroup or ""
        start, position = match.span(kind)
        key = name = ""
        if kind == "symbol":
            key = match[kind]
        elif kind == "word":
            name = fold(match[kind])
            is_label = previous == "." or (previous == "as" and name not in ("not", "materialized"))
            is_column = (name == "exists" and not _OPENS.match(sql, position)) or (
                name == "between" and previous in _BEFORE_OPERAND
            )
            key = "" if is_label or is_column else name
        elif kind == "quoted":
            name = fold(match[kind][1:-1].replace('""', '"'))
        elif match[kind] == "/*":
            position = _comment_end(sql, position)
        tokens.append(Token(kind, key, name, start, position))
        if kind != "comment":
            previous = key
    return tokens


def _comment_end(sql: str, position: int) -> int:
    depth = 1
    for edge in _COMMENT_EDGE.finditer(sql, position):
        depth += 1 if edge[0] == "/*" else -1
        if depth == 0:
            return edge.end()
    return len(sql)


def _without_comments(sql: str, tokens: list[Token]) -> tuple[str, list[Token]]:
    """Blanks take the place of comments, so that a piece of the text can be followed by more."""
    pieces, position = [], 0
    for token in tokens:
        if token.kind == "comment":
            pieces += [sql[position : token.start], " " * (token.end - token.start)]
            position = token.end
    if not pieces:
        return sql, tokens
    return "".join(pieces) + sql[position:], [token for token in tokens if token.kind != "comment"]


class Text:
    """`partner` maps each opening bracket, and each CASE, to the token that closes it.

    `places` has the tokens of each key at each depth, and `depths` the depth of each token.
    """

    def __init__(self, sql: str, tokens: list[Token] | None = None) -> None:
        self.sql, self.tokens = (sql, tokens) if tokens else _without_comments(sql, tokenize(sql))
        self.partner: dict[int, int] = {}
        self.places: dict[tuple[str, int], list[int]] = {}
        self.depths: list[int] = []
        stack: list[int] = []
        for index, (_, key, _, _, _) in enumerate(self.tokens):
            self.depths.append(len(stack))
            if key:
                self.places.setdefault((key, len(stack)), []).append(index)
                if key in _CLOSERS:
                    stack.append(index)
                elif stack and key == _CLOSERS[self.tokens[stack[-1]].key]:
                    self.partner[stack.pop()] = index

    @property
    def depth(self) -> int:
        return max(self.depths, default=0)

    def with_star_for(self, span: Span) -> Text:
        """The text with `*` in place of the span, which saves reading all of it again."""
        start, end = span[0].start, span.last.end
        star = Token("symbol", "*", "", start, start + 1)
        tokens = [*self.tokens[: span.low], star, *self.tokens[span.high :]]
        return Text(self.sql[:start] + "*".ljust(end - start) + self.sql[end:], tokens)

    @cached_property
    def words(self) -> frozenset[str]:
        return self.span.names

    @cached_property
    def has_reserved_name(self) -> bool:
        """Whether it has a name that could hide one of the aliases that translation makes."""
        return any(word.startswith("cq_") for word in self.words)

    @property
    def span(self) -> Span:
        """The whole statement, without its semicolons."""
        low, high = 0, len(self.tokens)
        while low < high and self.tokens[low].key == ";":
            low += 1
        while low < high and self.tokens[high - 1].key == ";":
            high -= 1
        return Span(self, low, high)


@dataclass(unsafe_hash=True, slots=True)
class Span:
    """The tokens from `low` up to `high`. Methods take positions within the span."""

    text: Text
    low: int
    high: int

    def __len__(self) -> int:
        return self.high - self.low

    def __getitem__(self, position: int) -> Token:
        """A position outside the span gives a token that matches nothing."""
        index = self.low + position
        return self.text.tokens[index] if self.low <= index < self.high else _NOTHING

    def __iter__(self) -> Iterator[Token]:
        return iter(self.text.tokens[self.low : self.high])

    @property
    def last(self) -> Token:
        return self.text.tokens[self.high - 1] if self.low < self.high else _NOTHING

    @property
    def sql(self) -> str:
        return self.text.sql[self[0].start : self.last.end] if self else ""

    @property
    def names(self) -> frozenset[str]:
        return frozenset([token.name for token in self.text.tokens[self.low : self.high] if token.name])

    def mentions(self, name: str) -> bool:
        return name in self.text.words and name in self.names

    def cut(self, low: int, high: int | None = None) -> Span:
        end = self.high if high is None else self.low + high
        return Span(self.text, min(self.low + low, end), end)

    def closing(self, position: int) -> int:
        """The end of the bracket that opens here, or the same position if none does."""
        index = self.low + position
        return self.text.partner.get(index, index) - self.low

    def inside(self, position: int) -> Span:
        return self.cut(position + 1, self.closing(position))

    def outer(self) -> Iterator[tuple[int, Token]]:
        """The tokens outside all brackets. Each bracket shows as its opening token."""
        index, tokens, partner = self.low, self.text.tokens, self.text.partner
        while index < self.high:
            yield index - self.low, tokens[index]
            index = partner.get(index, index) + 1

    def find(self, keys: Iterable[str]) -> list[int]:
        """The positions of these keys outside all brackets."""
        low, high, found = self.low, self.high, []
        depth = self.text.depths[low] if low < high else -1
        for key in keys:
            if places := self.text.places.get((key, depth)):
                found += [
                    index - low for index in places[bisect_left(places, low) : bisect_left(places, high)]
                ]
        return sorted(found)

    def split_at(self, positions: list[int]) -> list[Span]:
        lows = [0, *(position + 1 for position in positions)]
        return [self.cut(low, high) for low, high in zip(lows, [*positions, len(self)], strict=True)]

    def items(self) -> list[Span]:
        """The items of a comma list, which may end in a comma."""
        return [item for item in self.split_at(self.find((",",))) if item]

    @property
    def bracketed(self) -> bool:
        return self[0].key == "(" and self.closing(0) == len(self) - 1

    def unwrapped(self) -> Span:
        """Without the brackets around it, unless they make it a subquery or a row."""
        span = self
        while span.bracketed and not span.opens_query(0) and not span.inside(0).find((",",)):
            span = span.inside(0)
        return span

    def row(self) -> list[Span]:
        """The fields of `(a, b)`, or else just the span."""
        span = self.unwrapped()
        return span.inside(0).items() if span.bracketed and not span.opens_query(0) else [span]

    def opens_query(self, position: int) -> bool:
        """Whether a subquery's bracket opens here."""
        if self[position].key != "(":
            return False
        first = self[position + 1].key
        if first == "(":
            after = self[self.closing(position + 1) + 1].key
            follows_query = after in (")", "union", "except", "intersect", "order", "limit", "offset")
            return follows_query and self.opens_query(position + 1)
        if first == "values":
            return self[position + 2].key == "("
        return first in QUERY_STARTS and not (first == "from" and self[position - 1].key == "trim")

    def chain_end(self, position: int) -> int:
        """The position after the dotted name that starts here."""
        while self[position + 1].key == "." and self[position + 2].name:
            position += 2
        return position + 1

    def chain(self, position: int) -> list[str]:
        return [self[part].name for part in range(position, self.chain_end(position), 2)]
