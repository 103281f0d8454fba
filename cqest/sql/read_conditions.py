"""Splits WHERE and ON into conditions, and notes the form of those that the engine can use."""

from __future__ import annotations

from cqest.sql.blocks import Condition, Expr
from cqest.sql.context import Context, Environment
from cqest.sql.expand_stars import column_expansions
from cqest.sql.resolve_names import resolve_names
from cqest.sql.scope import Scope
from cqest.sql.text import Span, word_set
from cqest.sql.value_types import is_exact, is_integer

_COMPARISONS = {"=": "=", "==": "=", "<>": "<>", "!=": "<>", "<": "<", "<=": "<=", ">": ">", ">=": ">="}
_MIRRORED = {">": "<", ">=": "<="}
_TIGHT_SYMBOLS = frozenset({".", "(", "[", "{", "::", "+", "-", "*", "/", "%", "||"})
_LOOSE_WORDS = word_set(
    "and or not is isnull notnull in like ilike glob similar between any all some escape lambda"
)


def split_on(span: Span, connective: str) -> list[Span]:
    """The operands of a chain of AND or of OR, through any brackets."""
    operands, pending = [], [span]
    while pending:
        span = pending.pop().unwrapped()
        positions: list[int] = []
        betweens = 0
        for position in span.find(("and", "or", "between", "->")):
            token = span[position]
            if token.key == "->" or (token.key == "or" and connective == "and"):
                positions = []  # These bind more loosely than AND does.
                break
            if token.key == "between":
                betweens += 1
            elif token.key == "and" and betweens:
                betweens -= 1
            elif token.key == connective:
                positions.append(position)
        if positions:
            pending += reversed(span.split_at(positions))
        else:
            operands.append(span)
    return operands


def is_operand(span: Span) -> bool:
    """Whether all its operators bind more tightly than a comparison."""
    return bool(span) and all(
        token.key in _TIGHT_SYMBOLS if token.kind == "symbol" else token.key not in _LOOSE_WORDS
        for _, token in span.outer()
    )


def comparison(left: Expr, form: str, right: Expr, text: str) -> Condition:
    operator = {"same": "IS NOT DISTINCT FROM", "differs": "IS DISTINCT FROM"}.get(form, form)
    return Condition(Expr.of(left, f" {operator} ", right), text, form, (left, right))


def read_conditions(span: Span, scope: Scope, environment: Environment) -> list[Condition]:
    """The conditions that must all be true."""
    if span.mentions("columns") and (expansions := column_expansions(span, scope, environment)):
        return [Condition(resolve_names(span, scope, environment, given), span.sql) for given in expansions]
    return [c for part in split_on(span, "and") for c in _read_one(part, scope, environment)]


def _read_one(span: Span, scope: Scope, environment: Environment) -> list[Condition]:
    def resolve(part: Span) -> Expr:
        return resolve_names(part.unwrapped(), scope, environment)

    text = span.sql
    if len(alternatives := split_on(span, "or")) > 1:
        options = [tuple(read_conditions(part, scope, environment)) for part in alternatives]
        return [Condition(resolve(span), text, "or", options=tuple(options))]
    form, operands = _form(span)
    if form in ("=", "same") and len(operands[0].row()) == len(operands[1].row()) > 1:
        pairs = list(zip(*(map(resolve, operand.row()) for operand in operands), strict=True))
        if all(compare_alike(left, right, environment.context) for left, right in pairs):
            return [comparison(left, "same", right, text) for left, right in pairs]  # Rows match on NULL.
    if form in ("", "null", "between"):
        return [Condition(resolve(span), text, form, tuple(map(resolve, operands)))]
    left, right = map(resolve, operands)
    if form in _MIRRORED:
        return [Condition(Expr.of(left, f" {form} ", right), text, _MIRRORED[form], (right, left))]
    return [comparison(left, form, right, text)]


def compare_alike(left: Expr, right: Expr, context: Context) -> bool:
    """Whether two values compare inside a row just as they do on their own."""
    if not left.columns or not right.columns:
        return False
    a, b = context.describe(left), context.describe(right)
    return is_exact(a) and is_exact(b) and (a.type == b.type or (is_integer(a.type) and is_integer(b.type)))


def _form(span: Span) -> tuple[str, list[Span]]:
    loose = [
        (at, token.key)
        for at, token in span.outer()
        if token.key in _COMPARISONS or token.key in _LOOSE_WORDS
    ]
    keys = tuple(key for _, key in loose)
    first = loose[0][0] if loose else 0
    form, operands = "", []
    if len(keys) == 1 and keys[0] in _COMPARISONS:
        form, operands = _COMPARISONS[keys[0]], span.split_at([first])
    elif keys == ("between", "and") and span[first + 1].key not in ("symmetric", "asymmetric"):
        form, operands = "between", span.split_at([position for position, _ in loose])
    elif keys == ("is",) and len(span) == first + 2 and span.last.key == "null":
        form, operands = "null", [span.cut(0, first)]
    elif keys in (("is",), ("is", "not")) and span[first + len(keys)].key == "distinct":
        form = "differs" if keys == ("is",) else "same"
        operands = [span.cut(0, first), span.cut(first + len(keys) + 2)]
    return (form, operands) if all(map(is_operand, operands)) else ("", [])
