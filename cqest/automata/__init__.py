"""Count and sample the trees, words and assignments that automata, circuits and constraints accept."""

from cqest.automata.circuits.dnnf import StructuredDNNF
from cqest.automata.csp import CSP
from cqest.automata.formats.circuits import read_nnf, read_sdd
from cqest.automata.formats.mata import read_mata
from cqest.automata.formats.timbuk import read_timbuk
from cqest.automata.nested_words import NestedWordAutomaton
from cqest.automata.nested_words_as_trees import NestedWord
from cqest.automata.nfa import NFA
from cqest.automata.partition.sizes import PartitionSizes
from cqest.automata.succinct.nfa import SuccinctNFA
from cqest.automata.succinct.sets import Cube, LetterSet, Range
from cqest.automata.tree import TreeAutomaton

__all__ = [
    "CSP",
    "NFA",
    "Cube",
    "LetterSet",
    "NestedWord",
    "NestedWordAutomaton",
    "PartitionSizes",
    "Range",
    "StructuredDNNF",
    "SuccinctNFA",
    "TreeAutomaton",
    "read_mata",
    "read_nnf",
    "read_sdd",
    "read_timbuk",
]
