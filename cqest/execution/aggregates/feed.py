"""The answers that feed a cell, and the acyclic joins that give them within a budget."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from cqest.arrays.types import Codes, Mask
from cqest.counting.problem import Answers
from cqest.execution.problem import QueryProblem
from cqest.hypertree.join_tree import join_tree
from cqest.model import costs
from cqest.model.coded import CodedAtom, CodedBranch, CodedQuery
from cqest.planning.planner import outline
from cqest.relations.atoms import AtomTables
from cqest.relations.query import JoinQuery
from cqest.relations.reduce import drop_dangling
from cqest.relations.table import Batch, Table
from cqest.runtime.control import Control

_MOST_SUBTRACTED = 3


@dataclass(frozen=True, eq=False)
class Join:
    """Acyclic tables, and the variable of each column. Each row of their join counts `sign` times."""

    tables: Sequence[Table]
    reported: tuple[int, ...]
    sign: int = 1


class Feed:
    """A coded query whose first `keys` reported columns are those of the groups.

    Only a query that reports nothing may have multiplicities. It is counted, and never comes to `sums`.
    """

    def __init__(self, query: CodedQuery, keys: int, control: Control) -> None:
        self.query, self.keys, self.control = query, keys, control
        self.sizes = [query.sizes[variable] for variable in query.branches[0].reported]
        self.tables = AtomTables(query.sizes)
        self._sums: list[Join] | None = None
        self._refused = 0.0

    def where(self, kept: Mapping[int, Mask]) -> Feed:
        """The answers that have one of these codes in each of some columns."""

        def filtered(branch: CodedBranch) -> CodedBranch:
            atoms = list(branch.atoms)
            for column, codes in kept.items():
                variable = branch.reported[column]
                at = next(at for at, atom in enumerate(atoms) if variable in atom.columns)
                atoms[at] = _rows_of(atoms[at], codes[atoms[at].columns[variable]])
            return replace(branch, atoms=tuple(atoms))

        return self._changed(filtered) if kept else self

    def among(self, groups: Table) -> Feed:
        """The answers in these groups."""

        def joined(branch: CodedBranch) -> CodedBranch:
            columns, agree = _merged(zip(branch.reported, groups.rows.columns, strict=False), groups.count)
            counted = all(atom.counted for atom in branch.atoms)  # Either would do, as no row repeats.
            atom = _rows_of(CodedAtom("the groups", columns, groups.count, counted), agree)
            return replace(branch, atoms=(*branch.atoms, atom))

        return self._changed(joined) if self.keys else self

    def distinct(self, columns: Sequence[int]) -> Feed:
        """An answer for each distinct value of the keys and these columns. The others cannot be read."""

        def merged(branch: CodedBranch) -> CodedBranch:
            atoms = tuple(replace(atom, counted=False) for atom in branch.atoms)
            head = tuple(branch.reported[column] for column in (*range(self.keys), *columns))
            return replace(branch, atoms=atoms, head=head, group=0)

        return self._changed(merged)

    def repeated(self, column: int, times: NDArray[np.int64]) -> Feed:
        """Each answer as many times as its code in the column says: at least once, if it occurs."""
        codes = np.repeat(np.arange(len(times), dtype=np.int32), times)
        copies = (np.arange(len(codes)) - (np.cumsum(times) - times)[codes]).astype(np.int32)
        copy, sizes = len(self.query.sizes), (*self.query.sizes, int(times.max()))

        def joined(branch: CodedBranch) -> CodedBranch:
            atom = CodedAtom("the weights", {branch.reported[column]: codes, copy: copies}, len(codes), False)
            return replace(branch, atoms=(*branch.atoms, atom), head=(*branch.head, copy))

        query = replace(self.query, branches=tuple(map(joined, self.query.branches)), sizes=sizes)
        return Feed(query, self.keys, self.control)

    @cached_property
    def problem(self) -> QueryProblem:
        plan = outline(self.query, answers=False, method="walk")
        return QueryProblem(self.query, plan, self.control, self.tables, heads=True)

    @cached_property
    def joined(self) -> list[Join]:
        """Each branch's atoms, which may be cyclic, without most of the rows that join nothing."""
        joins = []
        for join in self._atoms:
            query = JoinQuery(tuple(join.tables), (), frozenset(), self.query.sizes, self.control)
            joins.append(replace(join, tables=drop_dangling(query).tables))
        return joins

    def tally(self, column: int) -> NDArray:
        """How many rows have each code of the column, in a table of each branch."""
        holders = ((j.reported[column], j.tables) for j in self.joined if all(t.count for t in j.tables))
        counts = (
            min((t for t in own if v in t.scope), key=lambda t: t.count).degrees(v) for v, own in holders
        )
        return sum(counts, np.zeros(self.sizes[column], np.int64))

    def columns(self, answers: Answers, wanted: Iterable[int]) -> Batch:
        """The codes of some columns in the answers of `problem`."""
        rows, columns = np.arange(len(answers)), {}
        for column in wanted:
            places = np.array([1 + b.head.index(b.reported[column]) for b in self.query.branches])
            columns[column] = answers[rows, places[answers[:, 0]]].astype(np.int32)
        return Batch(columns, len(answers))

    @cached_property
    def is_acyclic(self) -> bool:
        return all(_is_acyclic(branch) for branch in self.query.branches)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it has only equalities, and no cycle."""
        return self.is_acyclic and not any(map(_has_checks, self.query.branches))

    @property
    def counts_equijoin(self) -> bool:
        """Whether the answers are the rows of joins on equalities."""
        branches = self.query.branches
        return all(atom.counted for b in branches for atom in b.atoms) and not any(map(_has_checks, branches))

    @property
    def has_sums(self) -> bool:
        return self._sums is not None

    @property
    def overlaps(self) -> bool:
        return len({branch.group for branch in self.query.branches}) < len(self.query.branches)

    def is_free_connex(self, columns: Sequence[int] = ()) -> bool:
        """Whether a sum by the keys and these columns takes no more than the tables and its result."""
        return (
            self.is_plain
            and not self.overlaps
            and all(
                _is_acyclic(b, b.head)
                and _is_acyclic(b, [b.reported[c] for c in (*range(self.keys), *columns)])
                for b in self.query.branches
            )
        )

    def covers(self, budget: float) -> list[Join] | None:
        """Joins that have a row or more for each answer, and no others."""
        if self.is_plain:
            return self.joined
        return self._over_bags(self.problem.bags("fpras", budget))

    def sums(self, budget: float) -> list[Join] | None:
        """Joins whose rows add up to one for each answer."""
        if self._sums is None and budget > self._refused:
            self._refused, self._sums = budget, self._find_sums(budget)
        return self._sums

    @property
    def without_unequals(self) -> Feed:
        """The answers that there would be without any `<>`, if those that are `failing` can be subtracted."""
        return self._subtracted[0][1] if self._subtracted and len(self.query.branches) == 1 else self

    def failing(self, budget: float) -> list[Join] | None:
        """As `sums`, for the answers that only `without_unequals` has."""
        return _signed_sums([(-sign, feed) for sign, feed in self._subtracted[1:]], budget)

    def _find_sums(self, budget: float) -> list[Join] | None:
        if self.is_acyclic and self.counts_equijoin:
            return self._atoms if self.has_keys_together else self.joined
        if self._subtracted:
            if joins := _signed_sums(self._subtracted, budget):
                return joins
        elif not self.overlaps:
            bags = self.problem.bags("sum", budget)
            if bags is not None and not any(query.existential and not query.is_empty for query in bags):
                return self._over_bags(bags)
        return self._listed(budget)

    def _listed(self, budget: float) -> list[Join] | None:
        listing, branch = self.problem.exact(budget), self.query.branches[0]
        most = min(
            budget / costs.ANSWER_WORK, self.control.free / costs.ANSWER_BYTES / (1 + len(branch.head))
        )
        if listing is None or listing.count > most:
            return None
        wanted = [
            c for c in range(len(self.sizes)) if all(b.reported[c] in b.head for b in self.query.branches)
        ]
        answers = listing.unrank(np.arange(listing.count)) if listing.count else np.empty((0, 1), np.int64)
        table = Table.of(self.columns(answers, wanted), wanted, self.sizes)
        return [Join([table], tuple(range(len(self.sizes))))]

    @cached_property
    def _atoms(self) -> list[Join]:
        return [Join(list(map(self.tables.table, b.atoms)), b.reported) for b in self.query.branches]

    @property
    def has_keys_together(self) -> bool:
        return all(any(t.scope.issuperset(j.reported[: self.keys]) for t in j.tables) for j in self._atoms)

    @cached_property
    def _subtracted(self) -> list[tuple[int, Feed]]:
        """Inclusion and exclusion, if every condition is `<>`: no bag then has to hold both its sides."""
        branches = self.query.branches
        is_subtracted = all(
            not (b.absent or b.predicates)
            and len(b.comparisons) <= _MOST_SUBTRACTED
            and all(c.operator == "<>" and {c.left, c.right} <= {*b.head} for c in b.comparisons)
            for b in branches
        )
        if self.is_plain or self.overlaps or not (self.is_acyclic and is_subtracted):
            return []
        terms = (term for branch in branches for term in _with_equal_sides(branch))
        return [
            (sign, Feed(replace(self.query, branches=(b,)), self.keys, self.control)) for sign, b in terms
        ]

    def _over_bags(self, bags: Sequence[JoinQuery] | None) -> list[Join] | None:
        if bags is None:
            return None
        reported = (self.query.branches[part.index].reported for part in self.problem.parts)
        return [
            Join([t.distinct() for t in query.tables], own) for query, own in zip(bags, reported, strict=True)
        ]

    def _changed(self, change: Callable[[CodedBranch], CodedBranch]) -> Feed:
        branches = list(map(change, self.query.branches))
        kept = [branch for branch in branches if all(atom.rows for atom in branch.atoms)] or branches[:1]
        return Feed(replace(self.query, branches=tuple(kept)), self.keys, self.control)


def _signed_sums(terms: Sequence[tuple[int, Feed]], budget: float) -> list[Join] | None:
    found: list[Join] = []
    for sign, feed in reversed(terms):  # The last are the likeliest to be cyclic, and not to fit.
        if (joins := feed.sums(budget)) is None:
            return None
        found += [replace(join, sign=sign) for join in joins]
    return found


def _has_checks(branch: CodedBranch) -> bool:
    return bool(branch.absent or branch.comparisons or branch.predicates)


def _is_acyclic(branch: CodedBranch, *more: Sequence[int]) -> bool:
    return join_tree([*(atom.variables for atom in branch.atoms), *map(set, more)]) is not None


def _merged(columns: Iterable[tuple[int, Codes]], rows: int) -> tuple[dict[int, Codes], Mask]:
    """One column for each variable, and the rows in which all of a variable's columns agree."""
    first, agree = dict[int, Codes](), np.ones(rows, bool)
    for variable, codes in columns:
        agree &= first.setdefault(variable, codes) == codes
    return first, agree


def _rows_of(atom: CodedAtom, kept: Mask) -> CodedAtom:
    if kept.all():
        return atom
    columns = {variable: codes[kept] for variable, codes in atom.columns.items()}
    return replace(atom, columns=columns, rows=int(np.count_nonzero(kept)))


def _with_equal_sides(branch: CodedBranch) -> Iterator[tuple[int, CodedBranch]]:
    """Each sign, with the branch in which some comparisons have equal sides, and the rest are dropped."""
    for size in range(len(branch.comparisons) + 1):
        for chosen in combinations(branch.comparisons, size):
            names = {variable: variable for atom in branch.atoms for variable in atom.variables}
            for check in chosen:
                names = {
                    v: names[check.left] if name == names[check.right] else name for v, name in names.items()
                }
            atoms = []
            for atom in branch.atoms:
                columns, agree = _merged(((names[v], codes) for v, codes in atom.columns.items()), atom.rows)
                atoms.append(_rows_of(replace(atom, columns=columns), agree))
            head, reported = (tuple(map(names.__getitem__, own)) for own in (branch.head, branch.reported))
            yield (
                (-1) ** size,
                replace(branch, atoms=tuple(atoms), head=head, reported=reported, comparisons=()),
            )
