"""Refuses anything but one read-only, deterministic query, before any of it runs."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from sqlglot.tokens import TokenType

from cqest.backends.spark.client import Client, Refused
from cqest.backends.spark.reading import tokens
from cqest.model.errors import QueryError, UnsupportedError

_OPERATOR = re.compile(r"^([ :|+-]*)(\w+)(.*)$", re.MULTILINE)
_VIEW_NAME = re.compile(r" \((?:`(?:[^`]|``)*`\.)*`((?:[^`]|``)*)`, ")
_PARTITION_FILTERS = re.compile(r"PartitionFilters: \[(.*?)\], Pushed")
_NOT_FIXED = "the query has no fixed answer, because of {}; write that part to a table first"


class Validated(NamedTuple):
    """`text` is in brackets, where only a query can stand, and its parameters have names.

    `operators` are those of its analyzed plan. `views` has the operators under each view, by its last name.
    `partitions` has the columns by which Spark skips files.
    """

    text: str
    operators: frozenset[str]
    views: Mapping[str, frozenset[str]]
    partitions: frozenset[str]


def validate(client: Client, sql: str, params: object) -> Validated:
    """Also gives the client the query's parameters."""
    if not isinstance(params, Mapping | Sequence | None) or isinstance(params, str | bytes):
        raise TypeError(f"params must be a list, a dict or None, not {type(params).__name__}")
    text = tokens.bracketed_query(sql)
    if isinstance(params, Sequence) and params:
        text, params = _with_names(text, params)
    client.parameters = dict(params) if isinstance(params, Mapping) else {}
    try:
        client.analyzed(text)
    except Refused as error:
        raise QueryError(str(error)) from None
    _refuse_nondeterministic(client, text)
    found = _operators(text, client.explained(text))
    if "Sample" in found.operators:
        raise UnsupportedError(_NOT_FIXED.format("a sample, whose rows depend on the partitions"))
    if "ScriptTransformation" in found.operators:
        raise QueryError("expected a read-only query, but TRANSFORM runs a script")
    return found


def _with_names(text: str, values: Sequence[object]) -> tuple[str, dict[str, object]]:
    """A part of the query may use only some of its parameters, so positional ones get names."""
    marks = [token for token in tokens.tokenize(text) if token.token_type == TokenType.PLACEHOLDER]
    if len(marks) != len(values):
        raise QueryError(f"the query takes {len(marks)} parameters, but params gives {len(values)}")
    named = tokens.spliced(text, [(m.start, m.end + 1, f" :p{i} ") for i, m in enumerate(marks, 1)])
    return named, {f"p{i}": value for i, value in enumerate(values, 1)}


def _refuse_nondeterministic(client: Client, text: str) -> None:
    """The analyzer allows nothing of that kind in a join's condition, even deep in a view or in a UDF."""
    try:
        client.analyzed(f"SELECT 1 FROM range(1) AS cq_a JOIN range(1) AS cq_b ON EXISTS {text}")
    except Refused as error:
        if "NON_DETERMINISTIC" in error.condition:
            cause = "a function that Spark does not take as deterministic, such as rand(), in it or in a view"
            raise UnsupportedError(_NOT_FIXED.format(cause)) from None
        raise UnsupportedError(f"Spark cannot tell whether the query is deterministic: {error}") from None


def _operators(text: str, explained: str) -> Validated:
    _, heading, plans = explained.partition("\n== Analyzed Logical Plan ==\n")
    if not heading:
        raise QueryError(explained.strip())
    plan = plans.rpartition("\n== Optimized Logical Plan ==\n")[0] or plans
    operators: set[str] = set()
    views: dict[str, set[str]] = {}
    around: list[tuple[int, set[str]]] = []
    for indent, operator, rest in _OPERATOR.findall(plan.partition("\n")[2]):
        around = [view for view in around if view[0] < len(indent)]
        for found in (operators, *(own for _, own in around)):
            found.add(operator)
        if operator == "View" and (name := _VIEW_NAME.match(rest)):
            around.append((len(indent), views.setdefault(name[1].replace("``", "`").lower(), set())))
    partitions = frozenset(re.findall(r"(\w+)#\d", " ".join(_PARTITION_FILTERS.findall(plans))))
    return Validated(text, frozenset(operators), {n: frozenset(own) for n, own in views.items()}, partitions)
