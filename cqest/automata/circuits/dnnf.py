"""The models of a structured DNNF circuit, deterministic or not."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable, Mapping

from cqest.automata.arguments import listed
from cqest.automata.circuits.gates import Definition, simplify
from cqest.automata.circuits.reduction import build_nodes, place
from cqest.automata.circuits.structure import find_vtree
from cqest.automata.circuits.vtree import Nested, Vtree, flatten
from cqest.automata.model import AssignmentModel, Reduction
from cqest.automata.tables import automaton_of, single_answer
from cqest.counting.language import Language
from cqest.counting.problem import Answers
from cqest.model.options import whole_number
from cqest.runtime.control import Control

Valuation = dict[int, bool]


class StructuredDNNF(AssignmentModel[Valuation]):
    """A circuit in negation normal form whose "and" gates all split their variables along one vtree.

    An "or" need not be deterministic, so a DNF formula is such a circuit too. A model is a dict from
    variables to booleans, and a variable that a gate does not mention counts both ways.

    Args:
        gates: Maps each name to a literal (3 or -3), `("and", inputs)` or `("or", inputs)`. With no
            inputs, those are true and false. Inputs come before the gates that read them, and the output
            is last.
        vtree: A variable, or a pair of vtrees. The inputs of each "and" must lie under separate subtrees.
            Without it, one is found if there is any.
        variables: Those that a model has. By default they are the vtree's, or else those mentioned.

    Raises:
        ValueError: A gate is malformed, or the circuit is not structured. The message names the gate.
        TypeError: `gates` is not a mapping.

    Examples:
        >>> from cqest.automata import StructuredDNNF
        >>> gates = {"x": 1, "y": 2, "~z": -3, "xy": ("and", ["x", "y"]), "out": ("or", ["xy", "~z"])}
        >>> circuit = StructuredDNNF(gates, vtree=((1, 2), 3))
        >>> circuit.count().value, circuit.project([1, 3]).count().value
        (5, 3)
        >>> circuit.accepts({1: True, 2: True, 3: True})
        True
    """

    def __init__(
        self,
        gates: Mapping[Hashable, Definition],
        vtree: Nested | None = None,
        *,
        variables: Iterable[int] | None = None,
    ) -> None:
        self._circuit = simplify(gates)
        if vtree is None:
            known = self._circuit.mentioned if variables is None else _variables(variables)
            self._require(known, "variables")
            tree = flatten(find_vtree(self._circuit, sorted(known))) if known else Vtree([], [])
        else:
            tree = flatten(vtree)
            self._require(set(tree.variables), "the vtree")
            if variables is not None and (odd := _variables(variables) ^ set(tree.variables)):
                raise ValueError(f"the vtree and the circuit's variables disagree on variable {min(odd)}")
        self._placed = place(self._circuit, tree)
        self.variables = tuple(sorted(tree.variables))

    def _require(self, known: set[int], where: str) -> None:
        if missing := self._circuit.mentioned - known:
            raise ValueError(f"the circuit has variable {min(missing)}, which is not in {where}")

    def __repr__(self) -> str:
        return f"<StructuredDNNF with {len(self._circuit.gates)} gates over {len(self.variables)} variables>"

    def project(self, variables: Iterable[int]) -> StructuredDNNF:
        """Hide all but some variables.

        Args:
            variables: Those to keep.

        Returns:
            A circuit whose models are the assignments to them that extend to a model of this one.

        Raises:
            ValueError: One of them is not a variable of the circuit.
        """
        kept = _variables(variables)
        if unknown := kept - set(self.variables):
            raise ValueError(f"cannot project onto {min(unknown)}, which is not a variable of the circuit")
        projected = copy.copy(self)
        projected.variables = tuple(sorted(kept))
        return projected

    def accepts(self, assignment: Mapping[int, bool], /) -> bool:
        """Whether the assignment, which must have just the circuit's variables, is a model."""
        if not isinstance(assignment, Mapping):
            raise TypeError(f"an assignment must be a mapping from variables to values, not {assignment!r}")
        if odd := assignment.keys() ^ set(self.variables):
            raise ValueError(
                f"the assignment and the circuit disagree on having variable {min(odd, key=repr)!r}"
            )
        if any(value not in (False, True) for value in assignment.values()):
            return False
        # The inputs of an "and" share no variable, so each may choose the hidden ones to suit itself.
        holds: list[bool] = []
        for gate in self._circuit.gates:
            if gate.literal:
                holds.append(assignment.get(abs(gate.literal), gate.literal > 0) == (gate.literal > 0))
            else:
                holds.append((all if gate.kind == "and" else any)(holds[number] for number in gate.inputs))
        return bool(holds[-1]) if holds else self._circuit.constant

    def _reduce(self, control: Control, answers: bool) -> Reduction[Valuation]:
        satisfiable = bool(self._circuit.gates) or self._circuit.constant
        automaton, columns = single_answer(satisfiable), []
        if satisfiable and self.variables:
            nodes, leaves = build_nodes(self._placed, set(self.variables), control)
            automaton, columns = automaton_of(nodes, control), [leaves[v] for v in self.variables]

        def decode(rows: Answers) -> list[Valuation]:
            return [dict(zip(self.variables, row, strict=True)) for row in (rows[:, columns] == 1).tolist()]

        return Reduction(Language(automaton, control, answers=answers), decode)


def _variables(given: Iterable[int]) -> set[int]:
    variables = {whole_number("a variable", variable) for variable in listed("variables", given)}
    if 0 in variables:
        raise ValueError("variables are numbered from 1, not 0")
    return variables
