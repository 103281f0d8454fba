"""Queries written directly as data, so that these tests do not depend on the SQL front end."""

import duckdb
import numpy as np
from sqlglot import exp

from cqest.backends.duckdb import open_session
from cqest.backends.duckdb.dialect import DIALECT, data_type
from cqest.model.coded import BranchAnswers
from cqest.model.query import ROW, Atom, Binding, Conjunction, Field, Query, Variable
from cqest.runtime.control import Control
from cqest.sql import trees

_types = duckdb.connect(config={"autoinstall_known_extensions": False})


def sql_type(name):
    with _types.cursor() as cursor:
        return data_type(cursor.sql(f"SELECT NULL::{name}").types[0])


def tree(text):
    """An expression, with its columns spelled as the front end spells them."""

    def spelled(node):
        if isinstance(node, exp.Column):
            return trees.column(node.name, node.table)
        if isinstance(node, exp.Cast):
            return trees.cast(trees.rewritten(node.this, spelled), sql_type(node.to.sql("duckdb")))
        return trees.verbatim(f"${node.name}") if isinstance(node, exp.Placeholder) else None

    return trees.rewritten(DIALECT.parse(text)[0], spelled)


def variable(name, type_, **options):
    return Variable(name, sql_type(type_), **options)


def field(column, type_, variable=None):
    return Field(0, trees.column(column, ROW), sql_type(type_), variable)


def atom(source, columns=None, *, where=None, nullable=False, counted=True, name="t"):
    bindings = tuple(Binding(v, tree(f"{ROW}.{column}"), nullable) for v, column in (columns or {}).items())
    source = trees.from_item(exp.Table(this=trees.verbatim(source)), ROW)
    return Atom(name, source, where and tree(where), bindings, counted)


def query(types, *atoms, columns=(), parameters=None, outputs=(), **branch):
    variables = tuple(t if isinstance(t, Variable) else variable(f"v{i}", t) for i, t in enumerate(types))
    branch.setdefault("head", tuple(range(len(types))))
    branches = (Conjunction(atoms, outputs=tuple(map(tree, outputs)), **branch),)
    typed = tuple((name, sql_type(type_)) for name, type_ in columns)
    return Query(variables, branches, "rows", typed, parameters=parameters or {})


def rows_of(conn, source, outputs=None):
    """All columns of `source` as fields, and `outputs` over them."""
    relation = conn.sql(f"FROM {source}")
    names, types = relation.columns, [str(t) for t in relation.types]
    fields = tuple(field(name, type_) for name, type_ in zip(names, types, strict=True))
    plain = [(name, type_, f"cq_f{i}") for i, (name, type_) in enumerate(zip(names, types, strict=True))]
    outputs = outputs or plain
    return query(
        [],
        atom(source),
        fields=fields,
        outputs=tuple(o[2] for o in outputs),
        columns=[o[:2] for o in outputs],
    )


def load(conn, query, control=None):
    with open_session(conn, control or Control()) as session:
        return session.load(query)


def decode_rows(loaded, rows=None):
    rows = np.array(range(loaded.coded.branches[0].atoms[0].rows) if rows is None else rows, np.int32)
    return loaded.decode(len(rows), [BranchAnswers(0, np.arange(len(rows)), {}, {0: rows})])
