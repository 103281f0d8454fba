"""The words of one length of an NFA, as the engine's `Problem`."""

from __future__ import annotations

import numpy as np

from cqest.automata.layers import Graph
from cqest.automata.tables import automaton_of, single_answer
from cqest.counting.automaton import Automaton, Node
from cqest.counting.language import Language
from cqest.counting.problem import ExactAnswers
from cqest.model import costs
from cqest.runtime.control import Control


class NFALanguage(Language):
    """The engine determinises each position afresh, from the end. A small DFA serves them all at once."""

    def __init__(self, graph: Graph, size: int, control: Control, *, answers: bool):
        super().__init__(_chain(graph, size, control), control, answers=answers)
        self.graph, self.size = graph, size

    def exact(self, budget: float) -> ExactAnswers | None:
        dfa = None if self.automaton.unambiguous else self.graph.determinised
        if dfa is None or costs.DFA_ROW_WORK * len(dfa.source) * self.size > budget:
            return super().exact(budget)
        return Language(_chain(dfa, self.size, self.control), self.control, answers=self.answers).exact(
            budget
        )


def _chain(graph: Graph, size: int, control: Control) -> Automaton:
    """Children come first, so the nodes run from the last letter to the first."""
    labels = int(graph.label.max(initial=0)) + 1
    nodes: list[Node] = []
    for index, layer in enumerate(reversed(graph.unroll(size, control))):
        children, child_states = ((index - 1,), (layer.target,)) if index else ((), ())
        nodes.append(Node(layer.states, labels, layer.source, layer.label, children, child_states))
    if nodes:
        return automaton_of(nodes, control)
    return single_answer(size == 0 and bool(np.any(graph.initial & graph.final)))
