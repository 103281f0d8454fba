"""Spark's SQL as sqlglot's tokens."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import accumulate

from sqlglot.errors import TokenError
from sqlglot.tokens import Token, TokenType

from cqest.backends.spark.dialect import DIALECT
from cqest.model.errors import QueryError
from cqest.sql.syntax.limits import check_size

_STEPS = {TokenType.L_PAREN: 1, TokenType.R_PAREN: -1}
_STARTS = ("(", "SELECT", "WITH", "FROM", "VALUES", "TABLE")
_QUOTED = (TokenType.STRING, TokenType.RAW_STRING, TokenType.HEX_STRING, TokenType.IDENTIFIER)


def tokenize(sql: str) -> list[Token]:
    try:
        return DIALECT.tokenize(sql)
    except TokenError as error:
        raise QueryError(f"the query has an open quote or comment: {error}") from None


def word(token: Token) -> str:
    """In upper case, and empty for what is in quotes."""
    return "" if token.token_type in _QUOTED else token.text.upper()


def depths(tokens: Sequence[Token]) -> list[int]:
    """The brackets that are open after each token."""
    return list(accumulate(_STEPS.get(token.token_type, 0) for token in tokens))


def closing(tokens: Sequence[Token], inside: int) -> int:
    """The place of the bracket that closes the one which is open before the token `inside`."""
    depth = 0
    for at in range(inside, len(tokens)):
        if (depth := depth + _STEPS.get(tokens[at].token_type, 0)) < 0:
            return at
    raise ValueError("an open bracket")


def text_of(sql: str, tokens: Sequence[Token]) -> str:
    return sql[tokens[0].start : tokens[-1].end + 1] if tokens else ""


def spliced(sql: str, changes: Iterable[tuple[int, int, str]]) -> str:
    """The text with each span replaced. The spans do not overlap."""
    parts, done = list[str](), 0
    for start, end, new in sorted(changes):
        parts += (sql[done:start], new)
        done = end
    return "".join(parts) + sql[done:]


def bracketed_query(sql: str) -> str:
    """No command starts with a bracket, so whatever the text is, Spark can only read this as a query."""
    check_size(characters=len(sql))
    tokens = tokenize(sql)
    while tokens and tokens[-1].token_type == TokenType.SEMICOLON:
        sql = sql[: tokens.pop().start]
    if not tokens or any(token.token_type == TokenType.SEMICOLON for token in tokens):
        raise QueryError(f"expected one query, but the text holds {'several' if tokens else 'no'} statements")
    if word(tokens[0]) not in _STARTS:
        raise QueryError(f"expected a read-only query, not a statement that starts with {tokens[0].text!r}")
    levels = depths(tokens)
    if min(levels) < 0 or levels[-1]:
        raise QueryError("the query's brackets do not match")
    check_size(nesting=max(levels))
    return f"({sql}\n)"
