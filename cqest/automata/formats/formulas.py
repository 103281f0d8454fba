"""The Boolean formulas of .mata files, as unions of cubes."""

from __future__ import annotations

from cqest.automata.formats.lines import Line, shown

# The values that a cube gives to some variables.
Term = dict[str, bool]

OPERATORS = frozenset("&|!()")
CONSTANTS = {"\\true": True, "true": True, "\\false": False, "false": False}

_MOST_TERMS = 4_096
_DEEPEST = 100


def is_name(token: str) -> bool:
    return token not in OPERATORS and token not in CONSTANTS


def parse_formula(tokens: list[str], line: Line) -> list[Term]:
    """! binds tightest, then &, then |. The terms may overlap."""
    parser = _Parser(tokens[::-1], line)
    terms = parser.chain("|", True, 0)
    if parser.pending:
        raise line.error(f"expected & or | in the formula, not {shown(parser.pending[-1])}")
    return terms


class _Parser:
    """Negations are pushed down to the variables as they are met: `positive` is false under an odd number."""

    def __init__(self, pending: list[str], line: Line) -> None:
        self.pending, self.line = pending, line

    def _take(self, token: str) -> bool:
        return self.pending[-1:] == [token] and bool(self.pending.pop())

    def chain(self, operator: str, positive: bool, depth: int) -> list[Term]:
        def operand() -> list[Term]:
            return self.chain("&", positive, depth) if operator == "|" else self._factor(positive, depth)

        terms = operand()
        while self._take(operator):
            others, union = operand(), (operator == "|") == positive
            if (len(terms) + len(others) if union else len(terms) * len(others)) > _MOST_TERMS:
                raise self.line.error(f"the formula needs more than {_MOST_TERMS:,} cubes")
            terms = terms + others if union else _conjoin(terms, others)
        return terms

    def _factor(self, positive: bool, depth: int) -> list[Term]:
        while self._take("!"):
            positive = not positive
        if self._take("("):
            if depth == _DEEPEST:
                raise self.line.error(f"the formula is more than {_DEEPEST} parentheses deep")
            terms = self.chain("|", positive, depth + 1)
            if not self._take(")"):
                found = shown(self.pending[-1]) if self.pending else "its end"
                raise self.line.error(f"expected &, | or ) in the formula, not {found}")
            return terms
        if not self.pending or self.pending[-1] in OPERATORS:
            found = shown(self.pending[-1]) if self.pending else "its end"
            raise self.line.error(f"expected a variable in the formula, not {found}")
        token = self.pending.pop()
        if token in CONSTANTS:
            return [{}] if CONSTANTS[token] == positive else []
        return [{token: positive}]


def _conjoin(terms: list[Term], others: list[Term]) -> list[Term]:
    return [
        term | other
        for term in terms
        for other in others
        if all(term.get(name, value) == value for name, value in other.items())
    ]
