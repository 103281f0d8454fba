"""Single statements on a `SparkSession`, with its errors in cqest's terms."""

from __future__ import annotations

import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from decimal import Decimal
from typing import Any, TypeVar

import pyarrow as pa
from pyspark.errors import AnalysisException, ParseException, PySparkException
from pyspark.sql.pandas.types import from_arrow_schema
from sqlglot import exp

from cqest.backends.failures import FailedOnData
from cqest.backends.spark.dialect import write
from cqest.backends.spark.jobs import Jobs, quietly
from cqest.model.errors import CqestError, LimitError, QueryError, UnsupportedError
from cqest.model.query import POSITION
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.trees import Tree

Result = TypeVar("Result")

COLLECT_LIMIT, MEMORY = "spark.cqest.collectLimit", "spark.cqest.memory"
_DEFAULTS = {COLLECT_LIMIT: "256m", MEMORY: "4g"}

_TOO_LARGE = ("OutOfMemoryError", "spark.driver.maxResultSize", "UNABLE_TO_ACQUIRE_MEMORY")
_NOT_FOR_ARROW = ("UNSUPPORTED_DATA_TYPE_FOR_ARROW_CONVERSION", "DUPLICATED_FIELD_NAME_IN_ARROW_STRUCT")
_OF_THE_DATA = re.compile(r"SQLSTATE: (21|22|P0001)|PythonException")
_TRACE = re.compile(r"\n(\tat |\n?JVM stacktrace:|'?\w.*\n[:+]- )")


class Refused(QueryError):
    """Spark's parser or analyzer does not take a statement. `condition` is its name for the reason."""

    condition = ""


def client_of(spark: Any, control: Control) -> Client:
    """The call's own. It lasts until the call ends, so that Ctrl-C is cqest's to handle throughout."""
    return control.kept(Client, lambda: _opened(spark, control))


@contextmanager
def _opened(spark: Any, control: Control) -> Iterator[Client]:
    try:
        jobs = Jobs(spark)
    except Exception as error:
        raise CqestError(f"the Spark session cannot be used; has it been stopped? {error}".strip()) from None
    with quietly(), closing(jobs):
        yield Client(spark, jobs, control)


class Client:
    """It serves one call. Every text must be a query, since Spark runs a command as soon as it reads it."""

    def __init__(self, spark: Any, jobs: Jobs, control: Control) -> None:
        self.spark, self.control, self._jobs = spark, control, jobs
        self.parameters: Mapping[str, object] = {}
        self.row_counts: dict[tuple[Tree, Tree | None], int] = {}
        """The rows of each source and filter that this call has counted."""
        self._frames: dict[str, Any] = {}
        self._plans: dict[str, str] = {}
        self._refusals: dict[str, Refused] = {}

    def setting(self, name: str) -> str:
        """In lower case, and empty if the session does not set it."""
        return (self._ask(lambda: self.spark.conf.get(name, None), "its settings") or "").lower()

    def size_setting(self, name: str) -> int:
        given = self.setting(name) or _DEFAULTS[name]
        if not (size := re.fullmatch(r"\s*(\d+)\s*([kmgt]?)b?\s*", given)):
            raise ValueError(f"{name} must be a number of bytes, such as 0, 512k, 256m or 4g, not {given!r}")
        return int(size[1]) << 10 * " kmgt".index(size[2] or " ")

    def analyzed(self, sql: str) -> Any:
        """A DataFrame, for which no row has been read."""

        def analyze() -> Any:
            frame = self._frame(sql)
            _ = frame.schema  # Spark Connect analyzes nothing before it has to.
            return frame

        if sql in self._refusals:
            raise self._refusals[sql]
        if sql not in self._frames:
            try:
                self._frames[sql] = self._ask(analyze, "the query", Refused)
            except Refused as error:
                self._refusals[sql] = error
                raise
        return self._frames[sql]

    def mean_the_same(self, left: str, right: str) -> bool:
        """Whether the analyzer makes the same plan of both, with every name resolved and every cast shown."""
        try:
            one, other = self.analyzed(left), self.analyzed(right)
        except Refused:
            return False
        return self._ask(lambda: one.sameSemantics(other), "the query")

    def explained(self, sql: str) -> str:
        if sql not in self._plans:
            explain = f"EXPLAIN EXTENDED {sql}"
            self._plans[sql] = self._ask(lambda: self._frame(explain).collect()[0][0], "the query", Refused)
        return self._plans[sql]

    def function_class(self, name: str) -> str:
        """The class that implements a function, or nothing if Spark does not tell."""
        try:
            quoted = write(trees.quoted(name))
            return self._ask(lambda: self.spark.catalog.getFunction(quoted).className, name, Refused) or ""
        except Refused:
            return ""

    def rows(self, statement: Tree, part: str) -> list[tuple[Any, ...]]:
        """A small result of numbers, whose decimals are integers."""
        found = self._ask(lambda: self._frame(write(statement)).collect(), part)
        return [tuple(int(v) if isinstance(v, Decimal) else v for v in row) for row in found]

    def each(self, wanted: Iterable[tuple[Sequence[Tree], Tree, Tree | None]], part: str) -> list[list[Any]]:
        """For each list of aggregates, FROM item and filter, their values. All come from one statement."""
        selects = [
            trees.select([trees.number(at), trees.call("array", *aggregates)], [item], where)
            for at, (aggregates, item, where) in enumerate(wanted)
        ]
        return [values for _, values in sorted(self.rows(trees.union_all(selects), part))] if selects else []

    def table(self, statement: Tree, part: str) -> pa.Table:
        return self._ask(lambda: self._frame(write(statement)).toArrow(), part)

    def arrow_schema(self, columns: Sequence[tuple[str, exp.DataType]]) -> pa.Schema:
        nulls = [
            trees.aliased(trees.cast(exp.Null(), t), POSITION.format(i)) for i, (_, t) in enumerate(columns)
        ]
        types = self.table(trees.select(nulls, limit=0), "the types of the sample").schema.types
        return pa.schema(zip((name for name, _ in columns), types, strict=True))

    @contextmanager
    def lend(self, table: pa.Table) -> Iterator[Tree]:
        """A FROM item that reads `table`. Left to itself, Spark would put its timestamps in a time zone."""
        schema = from_arrow_schema(table.schema, prefer_timestamp_ntz=True)
        with self._view(lambda: self.spark.createDataFrame(table, schema), "the draws") as item:
            yield item

    @contextmanager
    def collected(self, statement: Tree, part: str) -> Iterator[Tree]:
        """A FROM item for a small result, which is computed once and outlives any executor."""

        def collect() -> Any:
            frame = self._frame(write(statement))
            return self.spark.createDataFrame(frame.toArrow(), frame.schema)

        with self._view(collect, part) as item:
            yield item

    @contextmanager
    def cached(self, statement: Tree, part: str) -> Iterator[Tree]:
        """A FROM item for a result that the executors keep. Dropping its view drops the cache.

        Equal plans share a cache, so a filter that all rows pass keeps this one apart from the user's.
        """
        own = f"'{uuid.uuid4().hex}' IS NOT NULL"
        with self._view(lambda: self._frame(write(statement)).where(own).persist(), part) as item:
            yield item

    @contextmanager
    def _view(self, frame: Callable[[], Any], part: str) -> Iterator[Tree]:
        name = f"cq_{uuid.uuid4().hex}"
        try:
            self._ask(lambda: frame().createTempView(name), part)
            yield exp.Table(this=exp.Identifier(this=name))
        finally:
            self._jobs.tidy(lambda: self.spark.catalog.dropTempView(name))

    def _frame(self, sql: str) -> Any:
        return self.spark.sql(sql, dict(self.parameters) or None)

    def _ask(self, request: Callable[[], Result], part: str, refusal: type[Refused] | None = None) -> Result:
        def translating() -> Result:
            try:
                return request()
            except Exception as error:  # Py4J, gRPC and Arrow have their own.
                raise _translated(error, part, refusal) from None

        return self._jobs.run(translating, self.control)


def _translated(error: Exception, part: str, refusal: type[Refused] | None) -> CqestError:
    """Unless a `refusal` is expected, Spark has not taken a statement of cqest's, and may take the user's."""
    whole = str(error)
    text = _TRACE.split(whole)[0].strip()
    if isinstance(error, AnalysisException | ParseException) and refusal:
        refused = refusal(text)
        refused.condition = error.getCondition() or ""
        return refused
    if isinstance(error, PySparkException) and error.getCondition() in _NOT_FOR_ARROW:
        return UnsupportedError(f"Arrow cannot hold {part}; cast the column to a string: {text}")
    if isinstance(error, MemoryError) or any(words in whole for words in _TOO_LARGE):
        return LimitError(f"{part} does not fit in Spark's memory: {text}")
    if isinstance(error, AnalysisException | ParseException) or _OF_THE_DATA.search(whole):
        return FailedOnData(f"Spark failed on {part}: {text}")
    kind = QueryError if isinstance(error, PySparkException) and refusal else CqestError
    return kind(f"Spark failed on {part}: {text}")
