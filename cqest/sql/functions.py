"""Finds the function calls in a piece of SQL, and says what they do besides map one row to one value."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

from cqest.sql.catalog import Function, Lookups
from cqest.sql.text import Span, Text, fold, word_set

# Listing DuckDB's functions takes longer than counting a small join, so the usual ones are known here.
_AGGREGATES = word_set(
    "count count_star min max sum avg any_value first last list array_agg string_agg median bool_and "
    "bool_or arg_min arg_max stddev approx_count_distinct"
)
_PLAIN = word_set(
    "abs ceil floor round sqrt ln log exp pow power sign greatest least coalesce nullif ifnull if hash "
    "lower upper length len substr substring trim ltrim rtrim replace concat left right contains prefix "
    "suffix starts_with ends_with regexp_matches regexp_replace regexp_extract position split_part isnan "
    "extract year month day hour date_part date_trunc date_diff strftime strptime row list_contains "
    "row_number rank dense_rank lag lead ntile range generate_series read_csv read_csv_auto read_parquet "
    "read_json parquet_scan pandas_scan python_arrow_scan list_value now current_date"
)
_KEYWORDS = word_set(
    "select from where and or not in exists any all some on using join by having when then else case is "
    "like ilike between distinct union except intersect values lateral over filter cast try_cast columns "
    "exclude rename limit offset qualify materialized interval array rollup cube sets group repeatable "
    "sample tablesample decimal numeric varchar struct"
)


def calls(span: Span, *, subqueries: bool) -> Iterator[int]:
    """The position of each function's name."""
    skip_to = 0
    for position, token in enumerate(span):
        if token.key != "(" or position < skip_to:
            continue
        if not subqueries and span.opens_query(position):
            skip_to = span.closing(position)
        name, end = span[position - 1], span.closing(position)
        declares = span[position - 2].key in ("as", "::", ")") or (
            span[end + 1].key == "as" and span[end + 2].key in ("(", "materialized", "not")
        )
        if name.name and name.key not in _KEYWORDS and name.key != "as" and not declares:
            yield position - 1


def call_end(span: Span, position: int) -> int:
    """The position after the call here, with its FILTER and WITHIN GROUP."""
    end = span.closing(position + 1) + 1
    if span[end].key == "within":
        end = span.closing(end + 2) + 1
    return span.closing(end + 1) + 1 if span[end].key == "filter" and span[end + 1].key == "(" else end


class Functions:
    def __init__(self, lookups: Lookups) -> None:
        self._lookups = lookups
        self._effects: dict[str, frozenset[str]] = {}

    def overloads(self, name: str) -> list[Function]:
        """Empty for an ordinary scalar function."""
        if name in _PLAIN or name in _AGGREGATES or name in ("unnest", "unlist"):
            return []
        return self._by_name.get(name, [])

    def effects(self, expression: Span) -> set[str]:
        """Which of `aggregate`, `window`, `unnest`, `macro` and `capture` it holds, outside subqueries.

        `macro` is a user's macro. `capture` is a macro with a subquery or a lambda in its body, whose own
        names DuckDB may take for those in its arguments.
        """
        found: set[str] = set()
        for position in calls(expression, subqueries=False):
            if expression[call_end(expression, position)].key == "over":
                found.add("window")
            else:
                found |= self._of_function(expression[position].name)
        return found

    def _of_function(self, name: str) -> frozenset[str]:
        if name not in self._effects:
            self._effects[name] = frozenset()  # A macro may call a function of its own name.
            found = (
                {"aggregate"}
                if name in _AGGREGATES
                else {"unnest"}
                if name in ("unnest", "unlist")
                else set()
            )
            for function in self.overloads(name):
                if function.aggregate:
                    found.add("aggregate")
                if function.definition:
                    body = Text(function.definition).span
                    found |= self.effects(body)
                    found |= set() if function.builtin else {"macro"}
                    found |= {"capture"} if not body.names.isdisjoint(("select", "lambda")) else set()
            self._effects[name] = frozenset(found)
        return self._effects[name]

    @cached_property
    def _by_name(self) -> dict[str, list[Function]]:
        by_name: dict[str, list[Function]] = {}
        for function in self._lookups.functions():
            by_name.setdefault(fold(function.name), []).append(function)
        return by_name
