"""What Spark's functions do besides map one row to one value."""

from __future__ import annotations

from sqlglot import exp

from cqest.backends.spark.client import Client, Refused
from cqest.backends.spark.dialect import write
from cqest.backends.spark.validation import Validated
from cqest.model.errors import UnsupportedError
from cqest.sql import trees
from cqest.sql.catalog import Effect, Function

_BUILT_IN = "org.apache.spark.sql.catalyst.expressions."
_GENERATORS = ("Explode", "Inline", "Stack", "JsonTuple", "Generator")
_READ_NAMES = frozenset({"struct", "arrays_zip"})
_NO_CALL_IN_AN_EXPRESSION = ("UNRESOLVED_ROUTINE", "NOT_A_SCALAR_FUNCTION")
_MOST_ARGUMENTS = 8


class Functions:
    """Each is marked as a macro, so that no rule takes it for DuckDB's function of that name."""

    def __init__(self, client: Client, query: Validated) -> None:
        self._client = client
        self._all_are_plain = query.operators.isdisjoint({"Aggregate", "Generate"})
        self._known = {"count": Effect.AGGREGATES}

    def named(self, name: str) -> Function:
        if name not in self._known:
            effects = Effect.NONE if self._all_are_plain else self._effects(name)
            self._known[name] = effects | (Effect.READS_NAMES if name in _READ_NAMES else Effect.NONE)
        return Function(self._known[name] | Effect.USERS_MACRO, (), frozenset())

    def _effects(self, name: str) -> Effect:
        home = self._client.function_class(name)
        if not home.startswith(_BUILT_IN):
            return self._of_users_function(name)
        if ".aggregate." in home or name.endswith("_agg") or name in ("grouping", "grouping_id"):
            return Effect.AGGREGATES
        return Effect.UNNESTS if any(kind in home for kind in _GENERATORS) else Effect.NONE

    def _of_users_function(self, name: str) -> Effect:
        """WHERE takes neither an aggregate nor a generator, and the analyzer says which it has met."""
        for count in (*range(1, _MOST_ARGUMENTS + 1), 0):
            call = exp.Anonymous(this=trees.quoted(name), expressions=[exp.Null() for _ in range(count)])
            try:
                self._client.analyzed(write(trees.select([exp.true()], where=trees.is_null(call))))
            except Refused as error:
                if error.condition.startswith("UNSUPPORTED_GENERATOR"):
                    return Effect.UNNESTS
                if error.condition == "INVALID_WHERE_CONDITION":
                    return Effect.AGGREGATES
                if error.condition in _NO_CALL_IN_AN_EXPRESSION:
                    return Effect.NONE
            else:
                return Effect.NONE
        raise UnsupportedError(f"cqest cannot tell whether {name}() is an aggregate; call it in a view")
