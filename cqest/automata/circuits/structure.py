"""Find a vtree that a circuit respects, or show that there is none.

Where two inputs of an "and" both lie under a vtree node, that node's split must keep each input's
variables together. So join what must stay together, split between the groups, and go on inside each. If
everything is joined, no split is allowed, in any vtree. This is the BUILD algorithm of Aho, Sagiv,
Szymanski and Ullman. Sets of variables are the bits of integers.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

from cqest.automata.circuits.gates import Circuit, GateError
from cqest.automata.circuits.vtree import Nested, balanced

# An "and" gate's name, and the variables of those of its inputs that lie in the part being split.
_Demand = tuple[Hashable, tuple[int, ...]]

_MOST_GATES_NAMED = 5


def find_vtree(circuit: Circuit, variables: Sequence[int]) -> Nested:
    """`variables` holds all that the circuit mentions, and at least one."""
    used = sorted({abs(gate.literal) for gate in circuit.gates if gate.literal})
    free = sorted(set(variables) - set(used))
    parts = [((1 << len(used)) - 1, _demands(circuit, used))] if used else []
    splits: list[range] = []
    for part, demands in parts:  # The list grows as parts are split.
        groups = _split(part, demands) if part.bit_count() > 1 else []
        splits.append(range(len(parts), len(parts) + len(groups)))
        parts += groups
        demands.clear()
    built: dict[int, Nested] = {}
    for index in reversed(range(len(parts))):
        subtrees = [built.pop(child) for child in splits[index]]
        built[index] = balanced(subtrees) if subtrees else used[parts[index][0].bit_length() - 1]
    return balanced([*built.values(), *free])


def _demands(circuit: Circuit, used: Sequence[int]) -> list[_Demand]:
    places = {variable: place for place, variable in enumerate(used)}
    masks: list[int] = []
    names: dict[tuple[int, ...], Hashable] = {}
    for gate in circuit.gates:
        mask = 1 << places[abs(gate.literal)] if gate.literal else 0
        for number in gate.inputs:
            if gate.kind == "and" and (shared := mask & masks[number]):
                variable = used[shared.bit_length() - 1]
                raise GateError(gate.name, f"is not decomposable: two of its inputs have variable {variable}")
            mask |= masks[number]
        masks.append(mask)
        if gate.kind == "and":
            names.setdefault(tuple(sorted(masks[number] for number in gate.inputs)), gate.name)
    return [(name, inputs) for inputs, name in names.items()]


def _split(part: int, demands: list[_Demand]) -> list[tuple[int, list[_Demand]]]:
    joined: dict[int, list[Hashable]] = {}
    for name, inputs in reversed(demands):  # Late gates are wide, and leave few groups to search.
        for mask in inputs:
            if mask & (mask - 1):
                _join(joined, mask, name)
    if part in joined:
        culprit, *others = dict.fromkeys(joined[part])
        named = ", ".join(map(repr, others[:_MOST_GATES_NAMED])) + ", ..." * (len(others) > _MOST_GATES_NAMED)
        raise GateError(
            culprit,
            f"is not structured: no vtree splits the variables both as it does and as gate"
            f"{'s' * (len(others) > 1)} {named} do{'es' * (len(others) == 1)}",
        )
    groups: list[tuple[int, list[_Demand]]] = []
    group_of: dict[int, int] = {}
    for group in joined:
        group_of.update(dict.fromkeys(_places(group), len(groups)))
        groups.append((group, []))
        part ^= group
    groups += [(1 << place, []) for place in _places(part)]
    for name, inputs in demands:
        inside: dict[int | None, list[int]] = {}
        for mask in inputs:
            inside.setdefault(group_of.get(mask.bit_length() - 1), []).append(mask)
        for index, masks in inside.items():
            if index is not None and len(masks) > 1:
                groups[index][1].append((name, tuple(masks)))
    return groups


def _join(joined: dict[int, list[Hashable]], mask: int, name: Hashable) -> None:
    """Merge the groups that `mask` touches, and remember the gates that forced it."""
    touched = [group for group in joined if group & mask]
    if len(touched) == 1 and touched[0] | mask == touched[0]:
        return
    names = [name]
    for group in touched:
        mask |= group
        names += joined.pop(group)
    joined[mask] = names


def _places(mask: int) -> list[int]:
    return [place for place, digit in enumerate(bin(mask)[:1:-1]) if digit == "1"] if mask else []
