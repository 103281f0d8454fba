"""Picks out the columns in an expression, leaving all its other text as the user wrote it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from cqest.sql.blocks import Expr, Subquery, Unflattenable
from cqest.sql.context import Environment
from cqest.sql.edits import OPERATORS, Edit, cannot_be_column, edited, is_label, known_names, stands_alone
from cqest.sql.grammar import Names, Unreadable, names_in
from cqest.sql.resolve_subqueries import resolve_subquery
from cqest.sql.scope import Scope
from cqest.sql.text import Span, Token

_NEEDS_GRAMMAR = frozenset({"->", "{", ":", ":=", "=>", "lambda", "for", "interval", "extract"})
# These name the fields of their result after the columns that they are given.
_READ_NAMES = frozenset({"alias", "struct_pack", "struct_insert", "struct_update", "union_value"})


def resolve_names(
    span: Span, scope: Scope, environment: Environment, given: Mapping[int, Expr] | None = None
) -> Expr:
    """Safe when every name is accounted for: as a column, or as something that cannot be one.

    `given` has the value of each `COLUMNS(...)`, by its position.
    """
    if span[0].name and span.chain_end(0) == len(span) and span[0].key not in OPERATORS:
        found = scope.resolve(span.chain(0))
        if found and 2 * found[1] - 1 == len(span):
            return found[0]
    effects = environment.context.functions.effects(span)
    if environment.home and "macro" in effects:
        raise Unflattenable("a view from another schema")
    whole = list(_whole_parts(span, scope, environment, given or {}))
    taken = {position for low, high, _ in whole for position in range(low, high)}
    own = [(position, token) for position, token in enumerate(span) if position not in taken]
    _check_names_are_visible(span, own)
    try:
        grammar = None if _is_plain(span, own, scope) else names_in(span)
        expr = edited(span, sorted([*whole, *_columns(span, own, scope, grammar)], key=_start))
    except Unreadable:
        expr = edited(span, sorted([*whole, *known_names(span, scope, (), taken)], key=_start))
        if not stands_alone(Expr.of(expr, " IS NULL"), environment.context.lookups):
            raise
    if "capture" in effects and expr.columns:
        raise Unflattenable("a macro with a subquery or a lambda")
    return Expr((*expr.parts, Subquery())) if "capture" in effects else expr


def _start(edit: Edit) -> int:
    return edit[0]


def _whole_parts(
    span: Span, scope: Scope, environment: Environment, given: Mapping[int, Expr]
) -> Iterator[Edit]:
    done = 0
    for position, token in enumerate(span):
        if position >= done and position in given:
            done = span.closing(position + 1) + 1
            yield position, done, (given[position],)
        elif position >= done and token.key == "(" and span.opens_query(position):
            done = span.closing(position) + 1
            yield position, done, (resolve_subquery(span.inside(position), scope, environment),)


def _check_names_are_visible(span: Span, own: list[tuple[int, Token]]) -> None:
    for position, token in own:
        if token.key == "#" or (
            token.key == "*" and (not position or span[position - 1].key in ("(", ",", ".", "["))
        ):
            raise Unflattenable("* or a column number inside an expression")
        if token.name and span[position + 1].key == "(":
            if token.key == "columns":
                raise Unflattenable("COLUMNS inside an expression")
            arguments = span.inside(position + 1).items() if token.name in _READ_NAMES else []
            if not all(argument[1].key in (":=", "=>") for argument in arguments):
                raise Unflattenable(f"{token.name}(), which reads the names of its arguments")


def _is_plain(span: Span, own: list[tuple[int, Token]], scope: Scope) -> bool:
    """Whether each word is an operator, a function, a type or a column, so that no grammar is needed."""
    for position, token in own:
        if token.key in _NEEDS_GRAMMAR:
            return False
        if _is_operand(token) and _is_operand(span[position + 1]):
            return False
        if token.key and _is_operand(token):
            is_known = span[position + 1].key in ("(", ".") or cannot_be_column(span, position)
            if not is_known and not scope.knows(token.name):
                return False
    return True


def _is_operand(token: Token) -> bool:
    return bool(token.name) and token.key not in OPERATORS and token.key != "as"


def _columns(span: Span, own: list[tuple[int, Token]], scope: Scope, grammar: Names | None) -> Iterator[Edit]:
    for position, token in own:
        if not _is_operand(token) or span[position - 1].key == ".":
            continue
        is_call = span[span.chain_end(position)].key == "("
        chain = span.chain(position)[: -1 if is_call else None]
        if not chain or cannot_be_column(span, position):
            continue
        if grammar:
            is_variable = chain[0] in grammar.variables
            is_other = len(chain) == 1 and not is_call and token.start not in grammar.column_starts
            if is_variable or is_other:
                if scope.knows(chain[0]) and not is_label(span, position):
                    raise Unflattenable(f"the ambiguous name {chain[0]}")
                continue
        if found := scope.resolve(chain):
            yield position, position + 2 * found[1] - 1, (found[0],)
        elif not is_call or scope.knows(chain[0]):
            raise Unreadable(f"the unfamiliar name {'.'.join(chain)}")
