"""The sizes past which a query is refused, or left to the engine."""

from __future__ import annotations

from sqlglot import exp

from cqest.model.errors import LimitError
from cqest.sql import trees
from cqest.sql.fallback import Fallback
from cqest.sql.trees import Tree

MAX_CHARACTERS = 1_000_000
MAX_NESTING = 250
MAX_TABLES = 1_000
MAX_BRANCHES = 64
MAX_SUBQUERIES = 200
MAX_QUERY_DEPTH = 40
MAX_TREE_DEPTH = 130
"""sqlglot prints by recursion, with up to six frames a level, and Python allows a thousand."""


def check_size(*, characters: int = 0, nesting: int = 0, tables: int = 0) -> None:
    if characters > MAX_CHARACTERS:
        raise LimitError(
            f"the query has {characters:,} characters, and the limit is {MAX_CHARACTERS:,}; "
            "put long lists of values in a table"
        )
    if nesting > MAX_NESTING:
        raise LimitError(
            f"the query nests brackets more than {MAX_NESTING} deep; store inner parts in tables"
        )
    if tables > MAX_TABLES:
        raise LimitError(
            f"the query reads more than {MAX_TABLES:,} tables, counting each use of a view, CTE or subquery; "
            "store parts of it in tables"
        )


def check_subqueries(written: int) -> None:
    """A branch repeats the subqueries of those that it excludes, so they multiply where branches nest."""
    if written > MAX_SUBQUERIES:
        raise Fallback(f"joins whose branches take more than {MAX_SUBQUERIES} subqueries to write out")


def check_depth(tree: Tree) -> None:
    level = [tree]
    for _ in range(MAX_TREE_DEPTH):
        below: list[Tree] = []
        for node in level:
            if isinstance(node, exp.SetOperation):
                level += trees.children(node)  # A chain of these is printed by a loop.
            elif type(node) is not exp.Identifier:
                below += trees.children(node)
        if not (level := below):
            return
    raise Fallback("deeply nested syntax")
