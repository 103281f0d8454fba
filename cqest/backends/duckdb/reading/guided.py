"""sqlglot's parse of a text, kept as close to what was written as its public interface allows.

sqlglot renames functions and types and respells literals, and its compiled build cannot be subclassed. So
where DuckDB's parse has a call, a type or a literal, the parser is handed one plain token for it.
Nothing here has to be right: the referee checks the result.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter

from sqlglot import exp
from sqlglot.tokens import Token, TokenType

from cqest.backends.duckdb.dialect import DIALECT
from cqest.backends.duckdb.reading.own_parse import Node, Parse
from cqest.sql import trees
from cqest.sql.fallback import Fallback
from cqest.sql.trees import Tree

_GUIDING = frozenset({"COLUMN_REF", "FUNCTION", "WINDOW", "CAST", "CONSTANT", "PARAMETER", "LAMBDA"})
_NULLS_LAST = "NULLS LAST"
_AS_CALLS = {exp.Array: "list_value", exp.Grouping: "grouping"}
_NODES_A_TOKEN = 30
"""sqlglot backtracks, and some nestings double its work at each level."""


def guided_parse(sql: str, own: Parse) -> Tree:
    guide = _Guide(sql, own)
    tokens = guide.tokens()
    (tree,) = DIALECT.parser(max_nodes=_NODES_A_TOKEN * len(tokens) + 100).parse(tokens, sql)
    return guide.restored(tree)


class _Guide:
    def __init__(self, sql: str, own: Parse) -> None:
        self._sql = sql
        self._tokens = [token for token in DIALECT.tokenize(sql) if token.token_type != TokenType.SEMICOLON]
        self._stood_for: dict[str, Tree] = {}
        self._closings: Counter[int] = Counter()
        self._spans: dict[int, tuple[Node, int]] = {}
        """For a token: the node of DuckDB's that starts there, and the index of the token after that node."""
        starts = self._starts_in_bytes()
        for node, start, end in own.parts:
            node = node["function"] if node["type"] == "TABLE_FUNCTION" else node
            if start >= 0 and node.get("class") in _GUIDING and not node.get("is_operator"):
                self._note(node, bisect_left(starts, start), bisect_left(starts, end))
        # Where the two disagree on the tokens a span may be empty, and reading would never get past it.
        self._spans = {first: span for first, span in self._spans.items() if span[1] > first}

    def tokens(self) -> list[Token]:
        tokens: list[Token] = []
        at = 0
        while at < len(self._tokens):
            token = self._tokens[at]
            if token.token_type == TokenType.VAR and not (token.text.isascii() and token.text.isidentifier()):
                token.token_type = TokenType.IDENTIFIER  # In quotes, an invisible space in it cannot hide.
            # A comment is how a token can leave a mark on the tree.
            is_last = token.text.upper() == "LAST" and self._tokens[at - 1].text.upper() == "NULLS"
            token.comments = [_NULLS_LAST] if is_last else []
            new, at = self._replaced(at, *self._spans[at]) if at in self._spans else ([token], at + 1)
            tokens += new
            if at in self._closings:
                tokens += [Token(TokenType.R_PAREN, ")")] * self._closings[at]
        return tokens

    def restored(self, tree: Tree) -> Tree:
        """Puts back what the tokens stood for. The tree is still this call's own, so it may be changed."""
        for node in reversed(trees.nodes(tree)):
            kind = type(node)
            if kind is exp.Anonymous and trees.is_verbatim(name := self._stood_for[node.name]):
                node.replace(_lambda(name, node.expressions[0]))
            elif kind is exp.Anonymous:
                node.set("this", name)
            elif kind is exp.DataType:
                node.replace(self._stood_for[node.text("kind")])
            elif kind in _AS_CALLS:
                node.replace(trees.call(_AS_CALLS[kind], *node.expressions))
            elif kind is exp.Ordered and node.comments:
                node.set("with_fill", trees.verbatim(_NULLS_LAST))
            elif kind is exp.TableSample:
                node.replace(trees.verbatim(DIALECT.generator().sql(node)))
            elif kind is exp.Lambda:
                raise Fallback("a lambda with an arrow")
        return tree

    def _starts_in_bytes(self) -> list[int]:
        if self._sql.isascii():
            return [token.start for token in self._tokens]
        starts, done = [0], 0
        for token in self._tokens:
            starts.append(starts[-1] + len(self._sql[done : token.start].encode()))
            done = token.start
        return starts[1:]

    def _note(self, node: Node, first: int, after: int) -> None:
        if node["class"] == "CAST" and self._tokens[first].token_type == TokenType.DCOLON:
            self._spans[first + 1] = node["type_expr"], after
        elif node["class"] == "CAST" and self._tokens[after - 1].token_type == TokenType.R_PAREN:
            self._spans[self._find(TokenType.ALIAS, range(after - 1, first, -1)) + 1] = (
                node["type_expr"],
                after - 1,
            )
        else:
            self._spans.setdefault(first, (node, after))

    def _replaced(self, first: int, node: Node, after: int) -> tuple[list[Token], int]:
        """The tokens that stand for those from `first` on, and the index of the next."""
        token, kind = self._tokens[first], node["class"]
        if kind == "COLUMN_REF":
            is_name = token.token_type in (TokenType.VAR, TokenType.IDENTIFIER, TokenType.STRING)
            return [
                token if is_name else Token(TokenType.IDENTIFIER, self._text(first, first + 1))
            ], first + 1
        if kind == "LAMBDA":
            colon = self._find(TokenType.COLON, range(first, after))
            head = trees.verbatim(self._text(first, colon))
            head.meta["variables"] = tuple(
                trees.fold(name.text) for name in self._tokens[first + 1 : colon : 2]
            )
            self._closings[after] += 1
            return [self._stand_in(head), Token(TokenType.L_PAREN, "(")], colon + 1
        written = self._text(first, after)
        if kind == "TYPE":
            return [self._stand_in(trees.named_type(written))], after
        if kind == "PARAMETER":
            return [
                Token(TokenType.NUMBER, f"${node['identifier']}" if written[0] == "?" else written)
            ], after
        if kind == "CONSTANT":
            # The name of a struct's field is a string that starts at the dot.
            form = node["literal"]["kind"]
            is_number = token.token_type in (TokenType.NUMBER, TokenType.DOT) and form != "STRING"
            is_whole = is_number or form in ("HEX", "BIT")
            return ([Token(TokenType.NUMBER, written)], after) if is_whole else ([token], first + 1)
        if kind == "CAST" or (token.token_type == TokenType.INTERVAL and after - first == 3):
            return [Token(TokenType.NUMBER, written)], after  # A literal after the name of its type.
        return self._call(first, node)

    def _call(self, first: int, node: Node) -> tuple[list[Token], int]:
        after = first + 2 * len(node["qualified_name"]["path"]) - 1
        name, *bracket = self._tokens[after - 1 : after + 1]
        is_so_named = node["class"] == "WINDOW" or node["function_name"].removesuffix("_star") == trees.fold(
            name.text
        ).removesuffix("_star")
        if not (is_so_named and bracket and bracket[0].token_type == TokenType.L_PAREN):
            return [self._tokens[first]], first + 1
        if first and self._tokens[first - 1].token_type == TokenType.DOT:
            raise Fallback("a method of an expression")
        path = self._tokens[first:after:2]
        parts = [
            exp.Identifier(this=part.text, quoted=part.token_type == TokenType.IDENTIFIER) for part in path
        ]
        return [self._stand_in(exp.Dot.build(parts) if len(parts) > 1 else parts[0])], after

    def _find(self, kind: TokenType, places: range) -> int:
        return next(at for at in places if self._tokens[at].token_type == kind)

    def _text(self, first: int, after: int) -> str:
        return self._sql[self._tokens[first].start : self._tokens[after - 1].end + 1]

    def _stand_in(self, tree: Tree) -> Token:
        name = f"cq_stand_in{len(self._stood_for)}"
        self._stood_for[name] = tree
        return Token(TokenType.VAR, name)


def _lambda(head: Tree, body: Tree) -> Tree:
    """The base generator prints a lambda with an arrow, but a key and its value with a colon."""
    variables = head.meta["variables"]

    def as_variable(node: Tree) -> Tree | None:
        if type(node) is exp.Column and trees.fold(node.parts[0].name) in variables:
            return exp.Dot.build(node.parts) if node.table else node.this
        return None

    written = exp.JSONKeyValue(this=head, expression=trees.rewritten(body, as_variable))
    written.meta["variables"] = variables
    return written
