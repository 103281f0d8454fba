"""Text that a spreadsheet would run as a formula, and the apostrophe that keeps it text."""

import re

from cqest.integrations.quoting import literal

_FORMULA = r"^([\t\r]|\s*[=+\-@])"
_NUMBER = r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"


def is_formula(text: str) -> bool:
    return bool(re.match(_FORMULA, text)) and not re.fullmatch(_NUMBER, text)


def is_formula_sql(text: str) -> str:
    """`is_formula` for a VARCHAR expression."""
    return (
        f"(regexp_matches({text}, {literal(_FORMULA)}) AND NOT regexp_full_match({text}, {literal(_NUMBER)}))"
    )


def escape_formula(text: str) -> str:
    return "'" + text if is_formula(text) else text
