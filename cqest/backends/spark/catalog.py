"""Answers the questions of `cqest.sql` from Spark's analyzer, without reading a user's rows."""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

from sqlglot import exp

from cqest.backends.spark import dialect
from cqest.backends.spark.client import Client, Refused
from cqest.backends.spark.dialect import Kind, write
from cqest.backends.spark.functions import Functions
from cqest.backends.spark.reading import meaning
from cqest.backends.spark.reading.outline import outline
from cqest.backends.spark.reading.parse import parse
from cqest.backends.spark.reading.referee import agrees
from cqest.backends.spark.validation import Validated
from cqest.model.errors import CqestError
from cqest.model.query import JOINED_VIEW
from cqest.sql import trees
from cqest.sql.catalog import Band, ColumnInfo, Function, Path, Relation, Statement, View
from cqest.sql.fallback import Fallback
from cqest.sql.syntax.calls import Calls, call_name
from cqest.sql.syntax.clauses import MODIFIERS, UNREAD, path_of
from cqest.sql.syntax.limits import check_depth
from cqest.sql.syntax.normal_form import normal_form
from cqest.sql.trees import Tree

_END = "cq_end"
_OTHER_RULES = {
    "spark.sql.groupByOrdinal": "false",
    "spark.sql.orderByOrdinal": "false",
    "spark.sql.parser.quotedRegexColumnNames": "true",
    "spark.sql.legacy.ctePrecedencePolicy": "legacy",
}
"""Settings under which names mean something else."""

_MORE_THAN_A_SCAN = {
    "GlobalLimit": "a view with a LIMIT",
    "Offset": "a view with an OFFSET",
    "Window": "a view with a window",
    "Aggregate": "a view with an aggregate",
    "Join": JOINED_VIEW,
}
_PLAIN_CLAUSES = {
    "with_",
    "expressions",
    "distinct",
    "from_",
    "joins",
    "where",
    "group",
    "having",
    *MODIFIERS,
}
_NUMBERS = {*dialect.INTEGERS, *dialect.FLOATS, Kind.DECIMAL}


class SparkCatalog:
    """A `cqest.sql.catalog.Catalog` for one query. A view is a table, as it has settings of its own."""

    def __init__(self, client: Client, query: Validated) -> None:
        self._client, self._query = client, query
        self._functions = Functions(client, query)
        self._tables: dict[Path, tuple[ColumnInfo, ...] | None] = {}

    @staticmethod
    def write(tree: Tree) -> str:
        return write(tree)

    def read(self, sql: str) -> Statement:
        """Any text but the query's own is the reason that `relation` gave for running a view in full."""
        tree, unread = self._reading if sql == self._query.text else (trees.verbatim(sql), sql)
        nothing = frozenset[str]()  # The analyzer has already looked for what is volatile.
        calls = frozenset(call_name(node) for node in trees.nodes(tree) if type(node) is exp.Anonymous)
        return Statement(sql, tree, unread, False, calls, nothing, (), nothing, (), False, False)

    def embedded(self, sql: str) -> Tree:
        return trees.verbatim(sql)

    def columns(self, sql: str) -> tuple[ColumnInfo, ...] | None:
        try:
            return tuple(map(dialect.column_info, self._client.analyzed(sql).schema.fields))
        except Refused:
            return None

    def integer(self, sql: str) -> int | None:
        value = dialect.cast(exp.Subquery(this=trees.verbatim(sql)), "bigint")
        return self._client.rows(trees.select([value]), "a constant")[0][0]

    def estimated_rows(self, sql: str) -> int:
        return 0

    def relation(self, path: Path, home: Path | None) -> Relation | None:
        if path not in self._tables:
            self._tables[path] = self.columns(write(trees.select_all(_table(path))))
        if (columns := self._tables[path]) is None:
            return None
        operators = self._query.views.get(path[-1].lower(), ())
        reasons = [reason for name, reason in _MORE_THAN_A_SCAN.items() if name in operators]
        view = View(path[-1], reasons[0], None) if reasons else None
        return Relation(_table(path), trees.fold(path[-1]), columns, view=view)

    def views(self) -> tuple[View, ...]:
        return ()

    def function(self, name: str) -> Function:
        return self._functions.named(name)

    def is_implicit(self, name: str) -> bool:
        """Sources have hidden columns such as `_metadata`. `meaning` looks for the other implicit names."""
        return name.startswith("_")

    def lists_merged_columns_first(self) -> bool:
        return True

    def comparison_type(self, *values: ColumnInfo) -> exp.DataType | None:
        types = list(dict.fromkeys(value.type for value in values))
        kinds = {type_.this for type_ in types}
        if not kinds <= dialect.ORDERED:
            return None
        if len(types) == 1 or kinds <= set(dialect.INTEGERS):
            return types[0] if len(types) == 1 else max(types, key=_width)
        return (
            self._coerced(*types)
            if len(values) == 2 and (kinds <= _NUMBERS or kinds <= dialect.MOMENTS)
            else None
        )

    def fingerprint(self, value: Tree) -> Tree:
        raise Fallback("a test for the elements of a list")

    def band_edge(self, band: Band) -> None:
        return None

    def wider_integer(self, left: exp.DataType, right: exp.DataType) -> exp.DataType:
        return max(left, right, key=_width)

    def _coerced(self, left: exp.DataType, right: exp.DataType) -> exp.DataType | None:
        """The common type, if the analyzer's own casts for `=` are just those to it. IN casts to it too."""
        nulls = [trees.cast(exp.Null(), type_) for type_ in (left, right)]
        common = self.columns(write(trees.select([trees.call("coalesce", *nulls)])))
        if not common:
            return None
        type_, source = common[0].type, trees.from_item(trees.select(nulls), "cq_pair", ["a", "b"])
        a, b = trees.column("a"), trees.column("b")
        cast_a, cast_b = (c if own == type_ else trees.cast(c, type_) for c, own in ((a, left), (b, right)))
        implicit, explicit = (
            write(trees.select([trees.binary(x, exp.EQ, y)], [source])) for x, y in ((a, b), (cast_a, cast_b))
        )
        return type_ if self._client.mean_the_same(implicit, explicit) else None

    @cached_property
    def _reading(self) -> tuple[Tree, str]:
        calls = Calls(self)
        try:
            tree, unread = self._tree(calls), ""
        except Fallback as error:
            tree = meaning.with_group_keys(outline(self._client, self._query.text, calls), calls)
            unread = error.reason
        return meaning.with_plain_counts(tree), unread

    def _tree(self, calls: Calls) -> Tree:
        text = self._query.text
        try:
            tree = trees.bare_query(normal_form(parse(text)))
            check_depth(tree)
            if reason := meaning.unfamiliar_syntax(tree):
                raise Fallback(reason)
            tree = meaning.with_group_keys(tree, calls)
            if not agrees(self._client, text, tree):
                raise Fallback(UNREAD)
        except (CqestError, Fallback):
            raise
        except Exception:  # Besides its own errors, sqlglot raises others on what it misreads.
            raise Fallback(UNREAD) from None
        if type(top := tree.unnest()) is exp.Select and (others := trees.clauses(top) - _PLAIN_CLAUSES):
            raise Fallback("a LATERAL VIEW" if "laterals" in others else min(others).upper())
        for name, value in _OTHER_RULES.items():
            if self._client.setting(name) == value:
                raise Fallback(f"the setting {name}")
        cased = self._client.setting("spark.sql.caseSensitive") == "true"
        if reason := meaning.unfamiliar_names(tree, self._column_names(tree), self._binds, cased):
            raise Fallback(reason)
        if alias := meaning.alias_under_aggregate(tree, calls):
            raise Fallback(f"the ambiguous name {alias}")
        return tree

    def _binds(self, query: Tree) -> bool:
        return self.columns(write(query)) is not None

    def _column_names(self, tree: Tree) -> set[str]:
        """Of all that may be a table. One analysis for them all is quicker than one for each."""
        nodes = trees.nodes(tree)
        ctes = {trees.fold(node.alias) for node in nodes if type(node) is exp.CTE}
        named = (path_of(n) for n in nodes if type(n) is exp.Table and type(n.this) is not exp.Anonymous)
        every = list(dict.fromkeys(named))
        paths = [path for path in every if len(path) > 1 or trees.fold(path[0]) not in ctes]
        marked = [exp.Star(), trees.aliased(exp.true(), _END)]
        items = [exp.Subquery(this=trees.select(marked, [_table(path)])) for path in paths]
        columns = (self.columns(write(trees.select_all(*items))) if items else None) or ()
        ends = [at for at, column in enumerate(columns) if column.name == _END]
        if len(ends) == len(paths):
            self._tables |= {
                p: columns[a + 1 : b] for p, (a, b) in zip(paths, pairwise([-1, *ends]), strict=True)
            }
        relations = filter(None, (self.relation(path, None) for path in every))
        return {column.name for relation in relations for column in relation.columns}


def _table(path: Path) -> exp.Table:
    *outer, name = map(trees.quoted, path)
    return exp.Table(this=exp.Dot.build([*outer, name]) if outer else name)


def _width(integer: exp.DataType) -> int:
    return dialect.INTEGERS.index(integer.this)
