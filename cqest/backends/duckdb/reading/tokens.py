"""The few things that are done to a text by DuckDB's own tokens, without a tree."""

from __future__ import annotations

from itertools import pairwise

import duckdb

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.reading import own_parse
from cqest.backends.duckdb.reading.own_parse import Parse
from cqest.sql.syntax.limits import MAX_NESTING, MAX_TABLES, check_size

_OPENING, _CLOSING = (b"(", b"[", b"{", b"case"), (b")", b"]", b"}", b"end")
_AFTER_FROM = (b"select", b"where", b"group", b"having", b"order", b"window", b"qualify", b"limit", b"union")
_CLAUSES = (*_AFTER_FROM, b"with", b"from", b"offset", b"fetch")


def embeddable(client: Client, sql: str) -> str:
    """The text without its semicolons. Each `?` gets its number, as a statement may hold the text twice."""
    own = own_parse.parse(client, sql) if "?" in sql else None
    numbers = _parameter_numbers(own) if own else {}
    pieces = [
        numbers.get(start, b"?") + token[1:] if token.rstrip() == b"?" and start in numbers else token
        for start, token in _tokens(sql)
        if not token.startswith(b";")
    ]
    return b"".join(pieces).decode() + "\n"


def top_level_clauses(sql: str) -> dict[str, str]:
    """A guess at the text after each keyword of a plain SELECT that stands outside all brackets."""
    clauses: dict[bytes, list[bytes]] = {}
    depth, clause, before = 0, b"", b""
    for _, token in _tokens(sql):
        word = token.rstrip().lower()
        depth += (word in _OPENING) - (word in _CLOSING)
        if not depth and word in _CLAUSES and word not in clauses and before not in (b"distinct", b"."):
            clauses[clause := word] = []
        elif not depth and (before, word) == (b"using", b"sample"):
            clauses[clause].pop()
            clauses[clause := word] = []
        else:
            clauses.setdefault(clause, []).append(token)
        before = word
    return {word.decode(): b"".join(text).decode() + "\n" for word, text in clauses.items()}


def first_argument(call: str) -> str:
    """A guess at the text in the first brackets, without DISTINCT."""
    depth, inside = 0, list[bytes]()
    for _, token in _tokens(call):
        word = token.rstrip().lower()
        depth -= word in _CLOSING
        if not depth and inside:
            break
        inside += [token] * (depth > 0 and (bool(inside) or word not in (b"distinct", b"all")))
        depth += word in _OPENING
    return b"".join(inside).decode() + "\n"


def with_parameters_set_apart(sql: str) -> str:
    """`conn.sql` does not find the parameter in `$1AND`, though DuckDB's parser does."""
    pairs = pairwise([b"", *(token for _, token in _tokens(sql))])
    return b"".join(token + b" " * (before == b"$" and token.isdigit()) for before, token in pairs).decode()


def view_query(definition: str) -> str:
    """The query in a CREATE VIEW statement."""
    start = next((start for start, token in _tokens(definition) if token.rstrip().upper() == b"AS"), 0)
    return definition.encode()[start + len("AS") :].decode()


def check_limits(sql: str) -> None:
    """Goes by DuckDB's tokens alone, since its parser crashes on a few hundred thousand tables."""
    check_size(characters=len(sql))
    lowered = sql.lower()
    if sum(map(lowered.count, ("(", "[", "{", "case"))) <= MAX_NESTING and len(sql) <= 2 * MAX_TABLES:
        return
    tables, in_from = 0, [False]
    for _, token in _tokens(lowered):
        word = token.rstrip()
        if word in _OPENING:
            in_from.append(False)
        elif word in _CLOSING:
            in_from = in_from[:-1] or in_from
        elif word == b"from" or word in _AFTER_FROM:
            in_from[-1] = word == b"from"
        tables += word in (b"from", b"join") or (word == b"," and in_from[-1])
        if len(in_from) > MAX_NESTING or tables > MAX_TABLES:
            check_size(nesting=len(in_from) - 1, tables=tables)


def _tokens(sql: str) -> list[tuple[int, bytes]]:
    """Where each token starts, and its bytes with the white space after it."""
    data = sql.encode()
    starts = [start for start, _ in duckdb.tokenize(sql)]
    return [(start, data[start:end]) for start, end in pairwise([*starts, len(data)])]


def _parameter_numbers(own: Parse) -> dict[int, bytes]:
    found = (
        part for part in own.parts if part.node["type"] == "VALUE_PARAMETER" and part.end == part.start + 1
    )
    return {start: f"${node['identifier']} ".encode() for node, start, _ in found}
