"""A query's text less the constants of its conditions, so that one translation serves for all of them.

The constants are translated as parameters, whose values translation can learn only by asking the catalog.
They are put back as they were written, so DuckDB reads them just as it would in the user's text.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from datetime import date, datetime
from itertools import pairwise
from typing import Any, NamedTuple

import duckdb
from sqlglot import exp

from cqest.model.query import Absence, Atom, Conjunction, Predicate, Query
from cqest.sql import trees
from cqest.sql.trees import Tree

_LONGEST = 20_000
_NUMBER = re.compile(r"-?[0-9]{1,18}(\.[0-9]{1,18})?")
_STRING = re.compile(r"([A-Za-z]+ +)?'(?:[^'\0]|'')*'")
_PARAMETER = re.compile(r"\$(\w+)")
_PLAIN = (int, float, str, date, datetime)
_MOMENTS = ("date", "timestamp", "timestamptz", "time")
_COMPARING = frozenset({"=", "==", "<", "<=", ">", ">=", "<>", "!=", "between", "like", "ilike"})
_CONDITIONS = ("where", "on")
_CLAUSES = frozenset(
    {*_CONDITIONS, "select", "from", "join", "with", "group", "having", "window", "qualify", "order", "limit"}
    | {"offset", "fetch", "using", "values", "union", "except", "intersect"}
)
_ENDS = _CLAUSES | {"", ";", ")", ",", "and", "or", "inner", "left", "right", "full", "cross"}
_STRUCTURE = _CLAUSES | _COMPARING | {"(", ")", ",", "and"}
_NAMING = frozenset({"pivot", "unpivot", "pivot_wider", "pivot_longer", "summarize", "describe", "show"})


class Shape(NamedTuple):
    """`text` has a parameter for each of `constants`, or else the user's own. Equal `key`s are one shape."""

    text: str
    key: Hashable
    constants: list[str]

    @property
    def parameters(self) -> dict[str, object]:
        """Values with which `text` binds."""
        return {str(number): _value(written) for number, written in enumerate(self.constants, 1)}


def shape_of(sql: str, parameters: Mapping[str, object]) -> Shape | None:
    """Takes out each constant that is a whole side of a comparison, in a WHERE or ON that names no column.

    None if one of the user's parameters stands anywhere else, or is no plain value.
    """
    if len(sql) > _LONGEST or (not sql.isprintable() and not _has_plain_spaces(sql)):
        return None
    data = sql.encode()
    starts = [start for start, _ in duckdb.tokenize(sql)]
    if not starts:
        return None
    ends = pairwise([*starts, len(data)])
    tokens = [sql[a:b] for a, b in ends] if len(data) == len(sql) else [data[a:b].decode() for a, b in ends]
    words = [token.rstrip().lower() for token in tokens]
    if not _NAMING.isdisjoint(words):
        return None
    spans = list(_compared(words))
    marked = words.count("$") + words.count("?")
    if marked or parameters:
        if marked != sum(words[first] in ("$", "?") for first, _ in spans):
            return None
        types = [
            (name, type(value), type(value) is int and value.bit_length() // 32)
            for name, value in parameters.items()
        ]
        return Shape(sql, (sql, *types), []) if all(type_ in _PLAIN for _, type_, _ in types) else None
    constants, kinds = list[str](), []
    for first, end in spans:
        written = "".join(tokens[first:end]).rstrip()
        if _STRING.fullmatch(written) or (_NUMBER.fullmatch(written) and words[end : end + 1] != ["::"]):
            constants.append(written)
            kinds.append(_kind(written))
            tokens[first:end] = [f" ${len(constants)} ", *[""] * (end - first - 1)]
    text = data[: starts[0]].decode() + "".join(tokens)
    return Shape(text, (text, *kinds), constants)


def _has_plain_spaces(sql: str) -> bool:
    """DuckDB's parser rewrites other spaces before it reads a text, and its tokenizer does not."""
    return sql.replace("\n", "").replace("\t", "").replace("\r", "").isprintable()


def _compared(words: Sequence[str]) -> Iterator[tuple[int, int]]:
    """The first token of each such constant or parameter, and the one after its last."""
    clauses, lists, ranges, last = [""], [False], [False], len(words)
    words, expects = [*words, "", "", "", ""], False
    for at in range(last):
        word = words[at]
        if not expects and word not in _STRUCTURE:
            continue
        if expects:
            is_pair = word in ("$", "-") or (word in _MOMENTS and words[at + 1][:1] == "'")
            end = at + 1 + is_pair
            is_whole = words[end + 2 * (words[end] == "::" and words[end + 1] in _MOMENTS)] in _ENDS
            if is_whole and (is_pair or word[0] in "0123456789'?") and _filters(clauses):
                yield at, end
        if word == "(":
            clauses.append("")
            lists.append(at > 0 and words[at - 1] == "in")
            ranges.append(False)
        elif word == ")" and len(clauses) > 1:
            del clauses[-1], lists[-1], ranges[-1]
        elif word in _CLAUSES and words[at - 1] not in (".", "distinct", "as"):
            clauses[-1], lists[-1] = word, False
        ends_range = word == "and" and ranges[-1]
        ranges[-1] = word == "between" or (ranges[-1] and not ends_range)
        is_listed = lists[-1] and word in ("(", ",")
        expects = word in _COMPARING or ends_range or is_listed


def _filters(clauses: list[str]) -> bool:
    """A column without an alias is named by its text, so nothing within an output may be taken out."""
    within = [clause for clause in clauses if clause]
    return bool(within) and within[-1] in _CONDITIONS and "select" not in within and "values" not in within


def _kind(written: str) -> object:
    """As much as decides the constant's type."""
    if written[-1] == "'":
        return written[: written.index("'")].lower()
    return "." in written or abs(int(written)).bit_length() // 32 + 2


def _value(written: str) -> object:
    if written[-1] == "'":
        return written[written.index("'") + 1 : -1].replace("''", "'")
    return float(written) if "." in written else int(written)


@dataclass(frozen=True, eq=False)
class Template:
    """A translation whose parameters stand only in conditions. `holders` has the nodes above them, by id."""

    query: Query
    holders: frozenset[int]

    @classmethod
    def of(cls, query: Query, names: set[str]) -> Template | None:
        """None unless each of the parameters is still there, and nothing but a condition has one."""
        holders: set[int] = set()
        seen: set[str] = set()

        def find(node: Tree) -> bool:
            if type(node) is exp.Literal and not node.is_string and (name := _PARAMETER.fullmatch(node.this)):
                seen.add(name[1].lower())
            elif trees.is_verbatim(node) or not any([find(child) for child in trees.children(node)]):  # noqa: C419
                return False
            holders.add(id(node))
            return True

        def is_fixed(part: Any, is_condition: bool = False) -> bool:
            if isinstance(part, exp.Expr):
                own = is_condition and find(part)
                texts = (n for n in trees.nodes(part, (exp.Column,)) if type(n) is exp.Literal)
                return not any(
                    "$" in n.this for n in texts if not (n.is_string or (own and id(n) in holders))
                )
            if is_dataclass(part):
                is_plain = type(part) is Predicate and not part.narrowed
                condition = "filter" if type(part) is Atom else "condition" if is_plain else ""
                return all(is_fixed(getattr(part, f.name), f.name == condition) for f in fields(part))
            return not isinstance(part, tuple) or all(map(is_fixed, part))

        is_free = not names or (is_fixed(query) and seen == names)
        return cls(query, frozenset(holders)) if is_free else None

    def filled(self, constants: Sequence[str]) -> Query:
        if not constants:
            return self.query

        def fill(node: Tree) -> Tree:
            if id(node) not in self.holders:
                return node
            if isinstance(node, exp.Binary) and len(node.args) == 2 and not node.meta:
                return type(node)(**{name: fill(side) for name, side in node.args.items()})
            if type(node) is not exp.Literal:
                return trees.with_children(node, fill)
            written = constants[int(node.this[1:]) - 1]
            is_string = written[0] == "'"
            return exp.Literal(this=_value(written) if is_string else written, is_string=is_string)

        def atoms(listed: tuple[Atom, ...]) -> tuple[Atom, ...]:
            return tuple(
                replace(a, filter=fill(a.filter)) if id(a.filter) in self.holders else a for a in listed
            )

        def predicates(part: Conjunction | Absence) -> tuple[Predicate, ...]:
            return tuple(
                replace(p, condition=fill(p.condition), text=_PARAMETER.sub(spelled, p.text))
                for p in part.predicates
            )

        def spelled(marker: re.Match[str]) -> str:
            is_own = marker[1].isdecimal() and 0 < int(marker[1]) <= len(constants)
            return constants[int(marker[1]) - 1] if is_own else marker[0]

        branches = (
            replace(
                branch,
                atoms=atoms(branch.atoms),
                absent=atoms(branch.absent),
                predicates=predicates(branch),
                absences=tuple(replace(part, predicates=predicates(part)) for part in branch.absences),
            )
            for branch in self.query.branches
        )
        return replace(self.query, branches=tuple(branches))
