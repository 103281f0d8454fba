"""Read a file of any of the formats, telling which from its first line."""

from __future__ import annotations

from cqest.automata.circuits.dnnf import StructuredDNNF
from cqest.automata.formats.circuits import parse_nnf, parse_sdd
from cqest.automata.formats.lines import FilePath, Source
from cqest.automata.formats.mata import parse_mata
from cqest.automata.formats.timbuk import parse_timbuk
from cqest.automata.nfa import NFA
from cqest.automata.succinct.nfa import SuccinctNFA
from cqest.automata.tree import TreeAutomaton

FileModel = TreeAutomaton | NFA | SuccinctNFA | StructuredDNNF


def read_model(path: FilePath, vtree: FilePath | None = None, *, encoding: str | None = None) -> FileModel:
    source = Source.read(path, encoding)
    first = next((line for line in source.lines() if not line.text.startswith("c")), None)
    if first is None:
        raise source.ended("without an automaton or a circuit")
    word = first.text.split()[0]
    if word in ("sdd", "nnf"):
        return (parse_sdd if word == "sdd" else parse_nnf)(source, vtree, encoding)
    if word == "vtree":
        raise first.error("this is a vtree; name the circuit's file, and give this one as --vtree")
    if not word.startswith(("@", "(*")) and word not in (
        "Ops",
        "Automaton",
        "States",
        "Final",
        "Transitions",
    ):
        raise first.expected("the start of a Timbuk (Ops), .mata (@NFA-...), SDD (sdd) or c2d (nnf) file")
    if vtree is not None:
        raise ValueError(f"--vtree is for circuits, and {source.name} holds an automaton")
    return parse_mata(source) if word.startswith("@") else parse_timbuk(source)
