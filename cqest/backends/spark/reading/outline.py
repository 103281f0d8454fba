"""What is aggregated, in a query that Spark runs in full. That decides what is counted."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from sqlglot import exp
from sqlglot.tokens import Token, TokenType

from cqest.backends.spark.client import Client
from cqest.backends.spark.reading.parse import parse
from cqest.backends.spark.reading.referee import agrees
from cqest.backends.spark.reading.tokens import closing, depths, text_of, tokenize, word
from cqest.model.errors import CqestError, UnsupportedError
from cqest.sql import trees
from cqest.sql.catalog import Effect
from cqest.sql.syntax.calls import Calls
from cqest.sql.syntax.normal_form import normal_form
from cqest.sql.trees import Tree

_SET_OPERATIONS = (TokenType.UNION, TokenType.EXCEPT, TokenType.INTERSECT)
_LAST_CLAUSES = (
    "GROUP BY",
    "ORDER BY",
    "SORT BY",
    "CLUSTER BY",
    "DISTRIBUTE BY",
    "LIMIT",
    "OFFSET",
    "WINDOW",
)
_UNSURE = "cqest cannot take this query's aggregates apart; write a query that returns the rows to count"


def outline(client: Client, text: str, calls: Calls) -> Tree:
    """A SELECT whose FROM and WHERE are verbatim if the query may be one of ungrouped aggregates."""
    tokens = tokenize(text)
    while word(tokens[0]) == "(" and closing(tokens, 1) == len(tokens) - 1:
        tokens = tokens[1:-1]
    top = _outside_brackets(tokens)
    words = {name: at for at, name in reversed(top)}
    is_grouped = "GROUP BY" in words and word(tokens[words["GROUP BY"] + 1]) != "ALL"
    is_set = any(tokens[at].token_type in _SET_OPERATIONS and word(tokens[at - 1]) != "*" for at, _ in top)
    if "|>" not in words and (is_grouped or is_set or "HAVING" in words):
        return trees.verbatim(text)
    if "|>" in words or word(tokens[0]) not in ("SELECT", "WITH") or "SELECT" not in words:
        if not is_grouped and _calls_an_aggregate(tokens, calls):
            raise UnsupportedError(_UNSURE)
        return trees.verbatim(text)
    start = words["SELECT"]
    tail = next(
        (at for at, name in top if name in _LAST_CLAUSES and at > words.get("FROM", start)), len(tokens)
    )
    where = words.get("WHERE", tail)
    source = words.get("FROM", where)
    if not _calls_an_aggregate(tokens[start:source], calls):
        return trees.verbatim(text)
    try:
        select = normal_form(
            parse(f"({text_of(text, tokens[start:source])} {text_of(text, tokens[tail:])}\n)")
        )
    except Exception:  # Besides its own errors, sqlglot raises others on what it misreads.
        raise UnsupportedError(_UNSURE) from None
    select = trees.changed(
        select.unnest(),
        with_=trees.verbatim(text_of(text, tokens[:start])) if start else None,
        from_=_clause(exp.From, text_of(text, tokens[source + 1 : where])),
        where=_clause(exp.Where, text_of(text, tokens[where + 1 : tail]), "({}\n)"),
    )
    _check(client, text, select)
    return trees.changed(select, sort=None, distribute=None, cluster=None)  # They only move rows.


def _outside_brackets(tokens: Sequence[Token]) -> list[tuple[int, str]]:
    """The places and words that may start a clause."""
    before = ["", *map(word, tokens)]
    return [
        (at, word(token))
        for at, (token, depth) in enumerate(zip(tokens, depths(tokens), strict=True))
        if not depth and before[at] not in (".", "AS") and (before[at], word(token)) != ("DISTINCT", "FROM")
    ]


def _calls_an_aggregate(tokens: Sequence[Token], calls: Calls) -> bool:
    pairs = pairwise(tokens)
    names = {
        trees.fold(name.text) for name, after in pairs if word(after) == "(" and name.text.isidentifier()
    }
    return any(Effect.AGGREGATES in calls.of_function(name) for name in sorted(names))


def _clause(kind: type[exp.Expr], text: str, form: str = "{}\n") -> Tree:
    return kind(this=trees.verbatim(form.format(text))) if text else None


def _check(client: Client, text: str, select: exp.Select) -> None:
    """The referee cannot look into a verbatim WITH clause. Without operators there is nothing to regroup."""
    if select.args.get("with_"):
        is_sure = not any(
            trees.is_operator(node) for item in select.expressions for node in trees.nodes(item)
        )
    else:
        try:
            is_sure = agrees(client, text, select)
        except CqestError:
            raise
        except Exception:
            is_sure = False
    if not is_sure:
        raise UnsupportedError(_UNSURE)
