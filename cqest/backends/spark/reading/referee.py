"""A tree is trusted only if Spark's analyzer makes the same plan of what it prints as of what was written."""

from __future__ import annotations

from sqlglot import exp
from sqlglot.tokens import TokenType

from cqest.backends.spark.client import Client
from cqest.backends.spark.dialect import write
from cqest.backends.spark.reading.parse import parse
from cqest.backends.spark.reading.tokens import closing, spliced, tokenize, word
from cqest.sql import trees
from cqest.sql.syntax.limits import check_size
from cqest.sql.trees import Tree


def agrees(client: Client, text: str, tree: Tree) -> bool:
    """The tree is in normal form, so that its text shows how it groups its parts. Hints do not count."""
    printed = f"({write(trees.rewritten(tree, _bracketed_column))})"
    hints = [token for token in tokenize(text) if token.token_type == TokenType.HINT]
    text = spliced(text, [(hint.start, hint.end + 1, " ") for hint in hints])
    if any(type(node) is exp.With for node in trees.nodes(tree)):
        text, printed = _without_ctes(text), _without_ctes(printed)
    return client.mean_the_same(text, printed)


def _bracketed_column(node: Tree) -> Tree | None:
    """Brackets show that it is a value to Spark too, and that any other may take its place."""
    if type(node) is exp.Star:
        return node
    return exp.Paren(this=node) if type(node) is exp.Column and not node.is_star else None


def _without_ctes(sql: str) -> str:
    """Each CTE's own text in place of its name. Spark numbers CTEs anew each time, so no two plans agree."""
    tokens, nodes = tokenize(sql), trees.nodes(parse(sql))
    place = {token.start: at for at, token in enumerate(tokens)}
    clauses, bodies = [], []
    for clause in (node for node in nodes if type(node) is exp.With):
        names = [place[cte.args["alias"].this.meta["start"]] for cte in clause.expressions]
        for name, cte in zip(names, clause.expressions, strict=True):
            after = closing(tokens, name + 2) + 1 if cte.alias_column_names else name + 1
            first = after + (word(tokens[after]) == "AS")
            start, end = tokens[first].start, tokens[closing(tokens, first + 1)].end + 1
            bodies.append((end, start, cte))
        clauses.append((tokens[names[0] - 1].start, end))
    tables = [n for n in nodes if type(n) is exp.Table and type(n.this) is exp.Identifier and not n.db]

    def inlined(start: int, end: int) -> str:
        inside = [span for span in clauses if start <= span[0] and span[1] <= end]
        changes = [(a, b, "") for a, b in inside if not any(c < a and b <= d for c, d in inside)]
        for table in tables:
            at, name = table.this.meta["start"], trees.fold(table.name)
            earlier = [body for body in bodies if body[0] <= at and trees.fold(body[2].alias) == name]
            if earlier and start <= at < end and not any(a <= at < b for a, b in inside):
                last, first, cte = max(earlier, key=lambda body: body[0])
                query = f"(SELECT * FROM {inlined(first, last)} AS {write(cte.args['alias'])})"
                changes.append(
                    (at, table.this.meta["end"] + 1, query + f" {write(table.this)}" * (not table.alias))
                )
        text = spliced(sql[start:end], [(a - start, b - start, new) for a, b, new in changes])
        check_size(characters=len(text))
        return text

    return inlined(0, len(sql))
