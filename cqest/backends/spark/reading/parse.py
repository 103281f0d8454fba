"""sqlglot's parse of Spark's SQL, kept as close to what was written as its public interface allows.

Its Spark parser renames functions and changes casts and joins, so Spark's tokens go to the base parser, with
one plain token for each name of a call, type and typed literal. Nothing here has to be right: the referee
checks the result.
"""

from __future__ import annotations

from sqlglot import exp
from sqlglot.dialects.dialect import Dialect
from sqlglot.tokens import Token, TokenType

from cqest.backends.spark.reading.tokens import closing, text_of, tokenize, word
from cqest.sql import trees
from cqest.sql.syntax.normal_form import is_comma
from cqest.sql.trees import Tree

_BASE = Dialect()
_MARK = "\0"
_NODES_A_TOKEN = 30

_SYNTAX = frozenset(
    {"SELECT", "DISTINCT", "ALL", "FROM", "JOIN", "ON", "USING", "WHERE", "HAVING", "LIMIT", "OFFSET", "AS"}
    | {"AND", "OR", "NOT", "IN", "EXISTS", "BETWEEN", "LIKE", "ILIKE", "RLIKE", "REGEXP", "DIV", "VALUES"}
    | {"CASE", "WHEN", "THEN", "ELSE", "CAST", "TRY_CAST", "EXTRACT", "OVER", "GROUP", "ROLLUP", "CUBE"}
    | {"UNION", "EXCEPT", "INTERSECT", "MINUS", "LATERAL", "PIVOT", "UNPIVOT", "TABLESAMPLE", "IDENTIFIER"}
)
"""Words that are no function's name before a bracket."""

_TYPED = frozenset({"DATE", "TIME", "TIMESTAMP", "TIMESTAMP_NTZ", "TIMESTAMP_LTZ"})
_UNITS = frozenset(
    unit + plural
    for unit in ("YEAR", "MONTH", "WEEK", "DAY", "HOUR", "MINUTE", "SECOND", "MILLISECOND", "MICROSECOND")
    for plural in ("", "S")
)
_TAKE_A_UNIT = frozenset({"timestampadd", "timestampdiff", "dateadd", "date_add", "datediff", "date_diff"})


def parse(sql: str) -> Tree:
    """Raises any error on what sqlglot cannot read."""
    tokens = _guided(sql, tokenize(sql))
    (tree,) = _BASE.parser(max_nodes=_NODES_A_TOKEN * len(tokens) + 100).parse(tokens, sql)
    root = exp.Paren(this=tree)
    for node in reversed(trees.nodes(tree)):
        if (new := _restored(node)) is not None:
            node.replace(new)
    return root.this


def _guided(sql: str, tokens: list[Token]) -> list[Token]:
    types = _types(tokens)
    guided: list[Token] = []
    at = 0
    while at < len(tokens):
        token, name = tokens[at], word(tokens[at])
        following = tokens[at + 1].token_type if at + 1 < len(tokens) else None
        after = types.get(at) or _end_of_literal(tokens, at)
        if after:
            written = text_of(sql, tokens[at:after])
            kind, text = (TokenType.VAR, _MARK + written) if at in types else (TokenType.NUMBER, written)
            token = Token(kind, text)
        elif name.startswith("CURRENT_") or name in ("SESSION_USER", "LOCALTIMESTAMP"):
            token.token_type, token.text = TokenType.VAR, _MARK + token.text
        elif following == TokenType.L_PAREN and name.isidentifier() and name not in _SYNTAX:
            before = word(tokens[at - 1]) if at else ""
            if (before, name) not in ((")", "FILTER"), ("LIKE", "ANY"), ("ILIKE", "ANY")):
                token.token_type, token.text = TokenType.VAR, _MARK + token.text
        token.comments = []
        if token.token_type != TokenType.HINT:
            guided.append(token)
        at = after or at + 1
    return guided


def _types(tokens: list[Token]) -> dict[int, int]:
    """The place of each type in a cast, and that of the token after it."""
    found = {}
    for at, token in enumerate(tokens[:-2]):
        if word(token) in ("CAST", "TRY_CAST") and word(tokens[at + 1]) == "(":
            end = closing(tokens, at + 2)
            found[next(p for p in range(end, at, -1) if word(tokens[p]) == "AS") + 1] = end
        elif token.token_type == TokenType.DCOLON and token.start > tokens[at - 1].end:
            found[at + 1] = closing(tokens, at + 3) + 1 if word(tokens[at + 2]) == "(" else at + 2
    return found


def _end_of_literal(tokens: list[Token], at: int) -> int | None:
    """The place after a literal or a parameter that sqlglot would respell, if one starts here."""
    token, rest = tokens[at], tokens[at + 1 : at + 2]
    kind, following = token.token_type, rest[0].token_type if rest else None
    if kind in (TokenType.RAW_STRING, TokenType.HEX_STRING):
        return at + 1
    if kind == TokenType.NUMBER and following == TokenType.DCOLON and rest[0].start <= token.end:
        return at + 3  # A suffix, as in 1L, which the tokenizer has made a cast.
    if word(token) in _TYPED and following == TokenType.STRING:
        return at + 2
    if kind == TokenType.COLON and rest and (word(tokens[at - 1]) != ")" and token.end + 1 == rest[0].start):
        return at + 2
    if kind == TokenType.INTERVAL:
        return _end_of_interval(tokens, at + 1)
    return None


def _end_of_interval(tokens: list[Token], at: int) -> int | None:
    end = None
    while at < len(tokens):
        at += word(tokens[at]) in ("+", "-")
        if tokens[at].token_type not in (TokenType.NUMBER, TokenType.STRING):
            break
        if word(tokens[at + 1]) not in _UNITS:
            return end or at + 1
        end = at = at + (4 if word(tokens[at + 2]) == "TO" else 2)
    return end


def _restored(node: Tree) -> Tree | None:
    """What replaces a node, if anything. The tree is still this call's own, so it may be changed."""
    kind = type(node)
    if kind is exp.Identifier:
        node.set("this", node.name.removeprefix(_MARK))
    elif kind is exp.Anonymous:
        name = node.name.removeprefix(_MARK)
        node.set("this", exp.Identifier(this=name, quoted=type(node.this) is not str and node.this.quoted))
        if name.lower() in _TAKE_A_UNIT and len(node.expressions) == 3:
            node.expressions[0].replace(exp.Var(this=node.expressions[0].name))
    elif kind is exp.DataType:
        return trees.named_type(node.text("kind").removeprefix(_MARK))
    elif kind is exp.IntDiv:
        return exp.Anonymous(this=trees.quoted("div"), expressions=[node.this, node.expression])
    elif kind is exp.Join and node.kind in ("SEMI", "ANTI"):
        node.set("side", None)
    elif kind is exp.Select and not all(map(is_comma, joins := node.args.get("joins") or [])):
        for join in filter(is_comma, joins):  # In Spark a comma binds as tightly as JOIN does.
            join.set("kind", "INNER")
    elif kind is exp.Intersect and type(node.this) in (exp.Union, exp.Except):
        return _intersect_first(node)
    return None


def _intersect_first(node: exp.Intersect) -> Tree:
    """sqlglot reads all set operations from left to right."""
    left = node.this
    inner = exp.Intersect(
        this=left.expression, expression=node.expression, distinct=node.args.get("distinct")
    )
    whole = {name: value for name, value in node.args.items() if name not in ("this", "distinct", "by_name")}
    return type(left)(**{**left.args, **whole, "expression": inner})
