"""Queries written directly as data, so that these tests do not depend on the SQL front end."""

import numpy as np

from cqest.backends.duckdb import open_session
from cqest.model.coded import BranchAnswers
from cqest.model.query import ROW, Atom, Binding, Conjunction, Field, Query, Variable
from cqest.runtime.control import Control


def atom(source, columns=None, *, where=None, nullable=False, counted=True, name="t"):
    bindings = tuple(Binding(v, f"{ROW}.{column}", nullable) for v, column in (columns or {}).items())
    return Atom(name, f"{source} AS {ROW}", where, bindings, counted)


def query(types, *atoms, columns=(), parameters=None, **branch):
    variables = tuple(t if isinstance(t, Variable) else Variable(f"v{i}", t) for i, t in enumerate(types))
    branch.setdefault("head", tuple(range(len(types))))
    return Query(
        variables, (Conjunction(atoms, **branch),), "rows", tuple(columns), parameters=parameters or {}
    )


def rows_of(conn, source, outputs=None):
    """All columns of `source` as fields, and `outputs` over them."""
    relation = conn.sql(f"FROM {source}")
    names, types = relation.columns, [str(t) for t in relation.types]
    fields = tuple(Field(0, f'{ROW}."{name}"', type_) for name, type_ in zip(names, types, strict=True))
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
