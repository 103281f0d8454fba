"""Check a hypertree decomposition against the definition, with none of the search's code."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any


def violations(edges: Mapping[Any, Iterable[Hashable]], decomposition: Any) -> list[str]:
    """Each way in which `decomposition` is not a hypertree decomposition of `edges` of its stated width."""
    variables_of = {name: set(variables) for name, variables in edges.items()}
    nodes = [decomposition.root]
    for node in nodes:
        nodes.extend(node.children)
    found = []

    for name, variables in variables_of.items():
        if not any(variables <= set(node.bag) for node in nodes):
            found.append(f"condition 1: no bag holds edge {name!r}")

    # The nodes that hold a variable are connected exactly when only one of them has no parent that does.
    tops = Counter(set(decomposition.root.bag))
    for node in nodes:
        for child in node.children:
            tops.update(set(child.bag) - set(node.bag))
    found += [f"condition 2: the bags with {name!r} are not connected" for name in tops if tops[name] > 1]

    below: dict[int, set[Hashable]] = {}
    for node in reversed(nodes):
        bag = set(node.bag)
        covered = set().union(*(variables_of[name] for name in node.cover))
        below[id(node)] = bag.union(*(below.pop(id(child)) for child in node.children))
        if not bag <= covered:
            found.append(f"condition 3: {node.cover!r} does not cover {bag - covered!r}")
        if not covered & below[id(node)] <= bag:
            found.append(f"condition 4: {node.cover!r} leaves out a variable that appears below it")

    widest = max(len(node.cover) for node in nodes)
    if widest != decomposition.width:
        found.append(f"the width is {widest}, not {decomposition.width}")
    return found
