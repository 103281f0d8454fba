"""Check a circuit's gates, number them, and remove its constants."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral

from cqest.automata.arguments import listed

Definition = int | tuple[str, Iterable[Hashable]]

_TRUE, _FALSE = -1, -2


class GateError(ValueError):
    """A fault of one gate, so that a file's reader can add its line."""

    def __init__(self, gate: Hashable, cause: str) -> None:
        super().__init__(f"gate {gate!r} {cause}")
        self.gate = gate


@dataclass(frozen=True)
class Gate:
    """A literal, or an "and" or an "or" of two or more earlier gates. Each can be satisfied."""

    name: Hashable
    kind: str
    inputs: tuple[int, ...] = ()
    literal: int = 0


@dataclass
class Circuit:
    """The gates that feed the output, which is last. With no gates, the circuit is `constant`."""

    gates: list[Gate] = field(default_factory=list)
    constant: bool = False
    mentioned: set[int] = field(default_factory=set)


def simplify(definitions: Mapping[Hashable, Definition]) -> Circuit:
    if not isinstance(definitions, Mapping):
        raise TypeError(f"gates must be a mapping from names to definitions, not {definitions!r}")
    if not definitions:
        raise ValueError("gates must hold at least the output gate")
    gates: list[Gate] = []
    numbers: dict[Hashable, int] = {}
    for name, definition in definitions.items():
        if isinstance(definition, Integral) and not isinstance(definition, bool) and definition:
            gates.append(Gate(name, "literal", literal=int(definition)))
            numbers[name] = len(gates) - 1
            continue
        kind, given = _kind_and_inputs(name, definition, numbers)
        neutral, decisive = (_TRUE, _FALSE) if kind == "and" else (_FALSE, _TRUE)
        inputs = tuple(dict.fromkeys(number for number in given if number != neutral))
        if decisive in inputs:
            numbers[name] = decisive
        elif len(inputs) < 2:
            numbers[name] = inputs[0] if inputs else neutral
        else:
            gates.append(Gate(name, kind, inputs))
            numbers[name] = len(gates) - 1
    output = next(reversed(numbers.values()))
    mentioned = {abs(gate.literal) for gate in gates if gate.literal}
    return Circuit(_feeding(output, gates) if output >= 0 else [], output == _TRUE, mentioned)


def _kind_and_inputs(
    name: Hashable, definition: object, numbers: dict[Hashable, int]
) -> tuple[str, list[int]]:
    if not isinstance(definition, tuple | list) or len(definition) != 2 or definition[0] not in ("and", "or"):
        raise GateError(
            name, f"must be a literal such as -3, ('and', inputs) or ('or', inputs), not {definition!r}"
        )
    inputs = listed(f"the inputs of gate {name!r}", definition[1])
    for other in inputs:
        if other not in numbers:
            raise GateError(name, f"has the input {other!r}, which is not an earlier gate")
    return definition[0], [numbers[other] for other in inputs]


def _feeding(output: int, gates: list[Gate]) -> list[Gate]:
    used = {output}
    for number in range(output, -1, -1):
        if number in used:
            used.update(gates[number].inputs)
    places = {number: place for place, number in enumerate(sorted(used))}
    kept = (gates[number] for number in places)
    return [Gate(gate.name, gate.kind, tuple(places[i] for i in gate.inputs), gate.literal) for gate in kept]
