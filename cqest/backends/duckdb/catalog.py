"""Answers the questions of `cqest.sql` from a connection, without reading a user's rows."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import PureWindowsPath

from sqlglot import exp

from cqest.backends.duckdb import bands, comparisons, functions
from cqest.backends.duckdb.client import collation
from cqest.backends.duckdb.dialect import data_type, write
from cqest.backends.duckdb.public_api import Signature
from cqest.backends.duckdb.reading import statement, tokens
from cqest.backends.duckdb.schemas import SCHEMAS, schema_paths
from cqest.backends.duckdb.snapshot import Snapshot
from cqest.model.errors import QueryError
from cqest.sql import trees
from cqest.sql.catalog import Band, ColumnInfo, Edge, Function, Path, Relation, Statement, View
from cqest.sql.syntax.calls import has_subquery
from cqest.sql.trees import Tree

_VIEWS = """
SELECT schema_oid, view_name, sql, temporary, system.main.current_database(), system.main.current_schema()
FROM system.main.duckdb_views() WHERE NOT internal AND sql <> '' ORDER BY temporary DESC, 1, 2
"""
_TEMPORARY = ("temp", "main")
_ROW_ID = "rowid"
_PROBE = "cq_row_id"
_FILE_READERS = {"read_parquet", "parquet_scan", "read_csv", "read_csv_auto", "read_json", "list_value"}
_TEXT = {exp.DType.VARCHAR, exp.DType.JSON}


class DuckDBCatalog:
    """A `cqest.sql.catalog.Catalog` for one query, whose own columns are `bound` already."""

    write = staticmethod(write)
    is_implicit = staticmethod(functions.is_implicit)
    wider_integer = staticmethod(comparisons.wider_integer)

    def __init__(
        self, snapshot: Snapshot, parameters: Mapping[str, object], bound: dict[str, Signature]
    ) -> None:
        self._snapshot, self._parameters, self._bound = snapshot, parameters, bound
        self._probed: dict[Path, tuple[ColumnInfo, ...]] = {}
        self._unprobed: list[Path] = []

    def read(self, sql: str) -> Statement | None:
        found = statement.read(self._snapshot.client, sql)
        if found and sql in self._bound:  # One bind for all its tables is quicker than one for each.
            self._unprobed = [path for path in found.tables if trees.fold(path[-1]) not in found.ctes]
        return found

    def embedded(self, sql: str) -> Tree:
        text = tokens.embeddable(self._snapshot.client, sql)
        if sql in self._bound:
            self._bound[text] = self._bound[sql]
        return trees.verbatim(text)

    def columns(self, sql: str) -> tuple[ColumnInfo, ...] | None:
        try:
            signature = self._bound.get(sql) or self._snapshot.bind(sql, self._parameters)
        except QueryError:
            return None
        found = []
        for name, bound_type in zip(signature.names, signature.types, strict=True):
            type_ = data_type(bound_type)
            has_text = type_.this in _TEXT or (type_.expressions and _TEXT & trees.kinds_in(type_))
            collated = has_text and (self._snapshot.default_collation or collation(bound_type) != "")
            found.append(comparisons.column_info(name, type_, bool(collated)))
        return tuple(found)

    def integer(self, sql: str) -> int | None:
        return self._snapshot.rows(f"SELECT CAST(({sql}) AS BIGINT)", self._parameters)[0][0]

    def estimated_rows(self, sql: str) -> int:
        operators = self._snapshot.plan(sql, self._parameters)
        estimates = (operator["extra_info"].get("Estimated Cardinality", "") for operator in operators)
        return max((int(rows) for rows in estimates if rows.isdecimal()), default=0)

    def relation(self, path: Path, home: Path | None) -> Relation | None:
        if home and (len(path) < 3 or len(home) > 2):
            # A view looks for a table among the temporary ones, and then in its own schema.
            places = [_TEMPORARY, home] if len(path) == 1 else []
            return next(filter(None, (self.relation((*place, *path), None) for place in places)), None)
        if path not in self._probed:
            self._probe(*dict.fromkeys([*self._unprobed, path]))
            self._unprobed.clear()
        if path not in self._probed:
            self._probe(path)
        if (probed := self._probed.get(path)) is None:
            return None
        columns, row_id, folded = probed[:-2], probed[-1], tuple(map(trees.fold, path))
        if any(trees.fold(column.name) == _ROW_ID for column in columns):
            return Relation(_table(path), folded[-1], columns)
        if row_id.type.this is exp.DType.BIGINT:
            return Relation(_table(folded), folded[-1], columns, row_id._replace(name=_ROW_ID))
        view = self._view(folded)
        alias = folded[-1] if view else PureWindowsPath(folded[-1]).name.partition(".")[0]
        return Relation(
            _table(path), alias, columns, view=view if view and not self._only_scans(view) else None
        )

    def views(self) -> tuple[View, ...]:
        return tuple(view for _, view in self._views)

    def function(self, name: str) -> Function:
        return functions.USUAL.get(name) or self._functions.get(name, functions.PLAIN)

    def lists_merged_columns_first(self) -> bool:
        return False

    def comparison_type(self, *values: ColumnInfo) -> exp.DataType | None:
        return comparisons.comparison_type(values, self._describe)

    def fingerprint(self, value: Tree) -> Tree:
        in_bytes = trees.call("system.main.create_sort_key", value, exp.Literal.string("ASC NULLS LAST"))
        return trees.call("system.main.unhex", trees.call("system.main.sha256", in_bytes))

    def band_edge(self, band: Band) -> Edge | None:
        return bands.band_edge(band, lambda constant: self.integer(write(trees.select([constant]))))

    def _describe(self, constant: Tree) -> ColumnInfo | None:
        columns = self.columns(write(trees.select([constant])))
        return columns[0] if columns else None

    def _probe(self, *paths: Path) -> None:
        columns = self.columns(_probing_query(paths)) or ()
        ends = [at + 1 for at, column in enumerate(columns) if column.name == _PROBE]
        if len(ends) == len(paths):
            self._probed |= {
                path: columns[a:b] for path, (a, b) in zip(paths, pairwise([0, *ends]), strict=True)
            }

    def _view(self, path: Path) -> View | None:
        """The view that a name means, where that is beyond doubt."""
        named = [(place, view) for place, view in self._views if trees.fold(view.name) == path[-1]]
        if len(path) == 1:
            views = [view for _, view in named if view.home is None][:1]
        else:
            views = [view for place, view in named if path[:-1] in (place, place[:1], place[1:])]
        return views[0] if len(views) == 1 else None

    def _only_scans(self, view: View) -> bool:
        """Whether it is a registered frame, which does not bind, or all of some files, which are slow to."""
        if "__duckdb_source_" in view.query:
            return True
        body = self.read(view.query)
        if body is None or body.unread or type(body.tree) is not exp.Select:
            return False
        views = {trees.fold(other.name) for other in self.views()}
        return (
            trees.clauses(body.tree) == {"expressions", "from_"}
            and body.tree.expressions == [exp.Star()]
            and type(item := body.tree.args["from_"].this) is exp.Table
            and trees.clauses(item) == {"this"}
            and not has_subquery(item)
            and body.calls <= _FILE_READERS
            and all("." in path[-1] for path in body.tables)
            and views.isdisjoint(trees.fold(path[-1]) for path in body.tables)
        )

    @cached_property
    def _views(self) -> list[tuple[Path, View]]:
        views = self._snapshot.rows(_VIEWS)
        paths = schema_paths(self._snapshot.rows(SCHEMAS)) if any(not view[3] for view in views) else {}
        found: list[tuple[Path, View]] = []
        for schema, name, definition, is_temporary, *current in views:
            place = paths.get(schema, _TEMPORARY)
            # The current schema is known by its last name alone.
            namesakes = [path for path in paths.values() if [path[0], path[-1]] == current]
            home = None if is_temporary or namesakes == [place] else place
            found.append((tuple(map(trees.fold, place)), View(name, tokens.view_query(definition), home)))
        return found

    @cached_property
    def _functions(self) -> dict[str, Function]:
        return functions.listed(self._snapshot.rows(functions.LISTING))


@lru_cache(maxsize=256)
def _probing_query(paths: tuple[Path, ...]) -> str:
    """Each source's columns and two more. The last is a BIGINT only for a stored table, which has row ids.

    That is far quicker than listing the views.
    """
    outputs = [exp.Star(), trees.aliased(exp.true(), _ROW_ID), trees.aliased(trees.column(_ROW_ID), _PROBE)]
    return write(trees.select_all(*(exp.Subquery(this=trees.select(outputs, [_table(p)])) for p in paths)))


def _table(path: Path) -> exp.Table:
    *outer, name = map(trees.quoted, path)
    return exp.Table(this=exp.Dot.build([*outer, name]) if outer else name)
