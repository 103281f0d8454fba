"""Existential constraint satisfaction: a conjunctive query whose tables are the constraints."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cqest.automata.arguments import listed, records
from cqest.automata.model import AssignmentModel, Reduction, count_items
from cqest.automata.tables import distinct_columns, single_answer
from cqest.counting.language import Language
from cqest.counting.problem import Answers
from cqest.execution.problem import QueryProblem
from cqest.model.coded import CodedAtom, CodedBranch, CodedQuery
from cqest.model.options import Options
from cqest.planning.planner import outline
from cqest.runtime.control import Control

Assignment = dict[Hashable, Hashable]


class CSP(AssignmentModel[Assignment]):
    """The solutions of a constraint problem, each a dict from variables to values.

    It is decomposed as a query is, so the cost is polynomial for bounded hypertree width.

    Args:
        constraints: Each `(scope, rows)` says that the variables in `scope` take the values of one of the
            rows. A variable's domain is a constraint on it alone. Names and values are hashable.
        existential: Solutions leave these variables out, so those that differ only in them count once.

    Attributes:
        variables: Those that a solution has.

    Raises:
        ValueError: A scope is empty, a row does not fit it, or an existential variable is in no constraint.
        TypeError: A scope is not ordered.

    Examples:
        The colourings of three corners of a square that extend to the fourth:

        >>> from itertools import permutations
        >>> from cqest.automata import CSP
        >>> different = list(permutations(["red", "green", "blue"], 2))
        >>> square = CSP([(tuple(edge), different) for edge in ["ab", "bc", "cd", "da"]], existential=["d"])
        >>> square.count().value
        12
        >>> square.accepts({"a": "red", "b": "green", "c": "red"})
        True
    """

    def __init__(
        self,
        constraints: Iterable[tuple[Sequence[Hashable], Iterable[Sequence[Hashable]]]],
        *,
        existential: Iterable[Hashable] = (),
    ) -> None:
        self._variables: dict[Hashable, _Variable] = {}
        self._atoms = [
            self._atom(f"constraint {index}", scope, rows)
            for index, (scope, rows) in enumerate(records("constraints", constraints, ("scope", "rows")))
        ]
        hidden = dict.fromkeys(listed("existential", existential))
        for name in hidden:
            if name not in self._variables:
                raise ValueError(f"the existential variable {name!r} is in no constraint")
        self.variables = tuple(name for name in self._variables if name not in hidden)

    def _atom(self, name: str, scope: Sequence[Hashable], rows: Iterable[Sequence[Hashable]]) -> CodedAtom:
        if isinstance(scope, set | frozenset):
            raise TypeError(f"the scope of {name} must be ordered, like a tuple, not {scope!r}")
        scope = listed(f"the scope of {name}", scope)
        if not scope:
            raise ValueError(f"the scope of {name} must have at least one variable")
        variables = [self._variables.setdefault(v, _Variable(len(self._variables), {})) for v in scope]
        coded = [
            [v.codes.setdefault(value, len(v.codes)) for v, value in zip(variables, row, strict=True)]
            for row in records(f"the rows of {name}", rows, tuple(map(str, scope)))
        ]
        given = distinct_columns(coded, len(scope))
        columns = {variable.number: column for variable, column in zip(variables, given, strict=True)}
        # A variable that stands twice in a scope takes one value.
        agree = np.all(
            [columns[v.number] == column for v, column in zip(variables, given, strict=True)], axis=0
        )
        return CodedAtom(name, {v: column[agree] for v, column in columns.items()}, int(agree.sum()), False)

    def __repr__(self) -> str:
        return f"<CSP with {len(self._atoms)} constraints on {len(self._variables)} variables>"

    def accepts(self, assignment: Mapping[Hashable, Hashable], /) -> bool:
        """Whether this is a solution. With existential variables it solves for them, with no timeout."""
        if not isinstance(assignment, Mapping):
            raise TypeError(f"an assignment must be a mapping from variables to values, not {assignment!r}")
        if odd := assignment.keys() ^ set(self.variables):
            raise ValueError(
                f"the assignment and the problem disagree on having variable {min(odd, key=repr)!r}"
            )
        chosen = {
            self._variables[v].number: self._variables[v].codes.get(x, -1) for v, x in assignment.items()
        }
        rest = []
        for atom in self._atoms:
            fits = np.ones(atom.rows, dtype=np.bool_)
            for variable in atom.columns.keys() & chosen.keys():
                fits &= atom.columns[variable] == chosen[variable]
            if not fits.any():
                return False
            if columns := {v: column[fits] for v, column in atom.columns.items() if v not in chosen}:
                rest.append(CodedAtom(atom.name, columns, int(fits.sum()), False))
        options = Options(method="exact", timeout=None, progress=False)
        return (
            not rest or count_items(lambda control: self._query(rest, (), control, False), options).value > 0
        )

    def _reduce(self, control: Control, answers: bool) -> Reduction[Assignment]:
        if not self._atoms:
            return Reduction(
                Language(single_answer(True), control, answers=answers), lambda r: [{} for _ in r]
            )
        return self._query(self._atoms, self.variables, control, answers)

    def _query(
        self, atoms: Sequence[CodedAtom], names: Sequence[Hashable], control: Control, answers: bool
    ) -> Reduction[Assignment]:
        head = [self._variables[name] for name in names]
        sizes = tuple(len(variable.codes) for variable in self._variables.values())
        branch = CodedBranch(tuple(atoms), tuple(variable.number for variable in head))
        query = CodedQuery((branch,), sizes, {})
        problem = QueryProblem(query, outline(query, answers=answers), control)

        def decode(rows: Answers) -> list[Assignment]:
            solutions: list[Assignment] = [{} for _ in rows]
            for part in problem.split(rows):
                for name, variable in zip(names, head, strict=True):
                    values, codes = list(variable.codes), part.codes[variable.number].tolist()
                    for position, code in zip(part.positions.tolist(), codes, strict=True):
                        solutions[position][name] = values[code]
            return solutions

        return Reduction(problem, decode)


@dataclass(frozen=True, eq=False)
class _Variable:
    number: int
    codes: dict[Hashable, int]
