import itertools
import random
import re

import pytest

from cqest import CqestWarning
from cqest.automata import read_mata, read_nnf, read_sdd, read_timbuk
from cqest.automata.formats import lines
from cqest.automata.formats.detect import read_model

TIMBUK = """Ops a:0 b:0 f:2

Automaton HasA
States any:0 has:0
Final States has:0
Transitions
a -> has
a() -> any
b->any
f(any,any) -> any
f( has , any ) -> has
f(any, has) -> has
"""
EXPLICIT = """@NFA-explicit
%Alphabet-auto
%Initial p
%Final q
p a p
p "b c" p
p a q
q a q
q "b c" \\
  q
"""
BITS = """@NFA-bits
%Initial p
%Final !p & !dead
p \\true p
p (a2 & !(a10 | !a1)) | a1&a2 q
q (a1 | !a1) q
dead \\false \\true
"""
VTREE = "c over three variables\nvtree 5\nL 0 1\nL 2 2\nI 1 0 2\nL 4 3\nI 3 1 4\n"
SDD = "c x1 or x2\nsdd 5\nL 1 0 1\nT 2\nL 3 0 -1\nL 4 2 2\nD 0 1 2 1 2 3 4\n"
NNF = "nnf 5 4 3\nL 1\nL -1\nL 2\nA 2 1 2\nO 1 2 0 3\n"
# Each file, the size to count at, and the count.
CASES = [(TIMBUK, (5,), 14), (EXPLICIT, (3,), 7), (BITS, (2,), 64 - 36), (SDD, (), 6), (NNF, (), 6)]


@pytest.fixture
def write(tmp_path):
    def write(text, vtree=VTREE, encoding="utf-8"):
        (tmp_path / "file.vtree").write_bytes(vtree.encode(encoding))
        (tmp_path / "file").write_bytes(text.encode(encoding))
        return tmp_path / "file"

    return write


def untidy(text):
    return "# made by hand\r\n\r\n" + text.replace("\n", " \t\r\n\r\n  ").rstrip()


@pytest.mark.parametrize(("text", "size", "count"), CASES, ids=["timbuk", "explicit", "bits", "sdd", "nnf"])
def test_files_as_they_are_saved_and_typed(write, text, size, count):
    assert read_model(write(text)).count(*size).value == count
    for encoding in ("utf-8-sig", "utf-16"):
        assert read_model(write(untidy(text), untidy(VTREE), encoding)).count(*size).value == count


def test_what_the_readers_return(write):
    assert read_timbuk(write(TIMBUK)).accepts(("f", (("b", ()), ("a", ()))))
    assert read_timbuk(write("(* f(x)\n-> y *) " + TIMBUK + "(* b -> has *)")).count(1).value == 1
    assert read_mata(write(EXPLICIT)).accepts(("b c", "a"))
    assert read_mata(write(EXPLICIT.replace("q", "(1,true)"))).count(3).value == 7
    assert sorted(read_mata(write(BITS)).sample(1, 9, replace=False)) == [(0b011,), (0b111,)]
    assert read_sdd(write(SDD)).accepts({1: False, 2: True, 3: False})
    assert read_nnf(write(NNF), write(NNF).with_suffix(".vtree")).project([1, 2]).count().value == 3


def test_an_nnf_header_that_is_one_short_gets_a_warning(write):
    with pytest.warns(CqestWarning, match="has 5 nodes, and its header announces 4"):
        assert read_nnf(write(NNF.replace("nnf 5", "nnf 4"))).count().value == 6


def test_formulas_match_their_truth_tables(write):
    def formula(depth):
        if depth == 0:
            return rng.choice(["a0", "a1", "a2"])
        shape = rng.choice(["{} & {}", "{} | {}", "!({} | {})", "({} | {})", "!({} & {})", "!{}"])
        return shape.format(formula(depth - 1), formula(depth - 1))

    rng = random.Random(0)
    for _ in range(100):
        text = formula(3)
        nfa = read_mata(write(f"@NFA-bits\n%Alphabet-enum a0 a1 a2\n%Initial p\n%Final q\np {text} q"))
        python = text.replace("&", "and").replace("|", "or").replace("!", "not ")
        for letter, (a2, a1, a0) in enumerate(itertools.product([False, True], repeat=3)):
            assert nfa.accepts([letter]) == eval(python, {"a0": a0, "a1": a1, "a2": a2})


FAULTS = [
    (TIMBUK, "f(any,any)", "f(any,any", "line 10: expected a transition"),
    (TIMBUK, "f(any,any)", "f(any,)", "line 10: expected a transition"),
    (TIMBUK, "b->any", "b any", "line 9: expected a transition"),
    (TIMBUK, "b->any", "has -> any", "line 9: 'has' is a state"),
    (TIMBUK, "Transitions\n", "", "line 6: a transition stands outside"),
    (TIMBUK, "Final States has:0\n", "", "line 11: the file ends without a 'Final States'"),
    (TIMBUK, "Final States has:0", "Final States has, any", "line 5: expected names with spaces"),
    (TIMBUK, "b->any", "Automaton B", "line 9: a second 'Automaton'"),
    (TIMBUK, "b->any", "(* b", "line 12: the file ends inside a comment"),
    (TIMBUK, "b->any", "b->\x1b[31many", "line 9: the invisible character U+001B"),
    (EXPLICIT, "p a q", "p a\u200b q", "line 7: the invisible character U+200B"),
    (TIMBUK, "Ops", "Opps", "line 1: expected the start of a Timbuk"),
    (EXPLICIT, "NFA-explicit", "AFA-explicit", "line 1: expected @NFA-explicit or @NFA-bits"),
    (EXPLICIT, "%Final", "%Finals", "line 4: the key '%Finals' is not supported"),
    (EXPLICIT, "%Alphabet-auto", "%Epsilon a", "line 2: the key '%Epsilon' is not supported"),
    (EXPLICIT, "%Final q", "%Final p & q", "line 4: expected states as"),
    (EXPLICIT, "%Final q", "%Final p,q", "line 4: expected states as"),
    (EXPLICIT, "%Final q", "%Final q # not p", "line 4: expected states as"),
    (EXPLICIT, "p a q", "p a", "line 7: expected a transition"),
    (EXPLICIT, "p a q", 'p "a q', "line 7: the quote"),
    (EXPLICIT, "p a q", "@NFA-explicit", "line 7: a second section"),
    (BITS, "(a1 | !a1)", "(a1 | !a1", "line 6: expected &, | or )"),
    (BITS, "(a1 | !a1)", "a1 a2", "line 6: expected & or |"),
    (BITS, "(a1 | !a1)", "a1 & ~a2", "line 6: expected a variable such as a1"),
    (BITS, "(a1 | !a1)", "a1 &", "line 6: expected a variable in"),
    (BITS, "(a1 | !a1)", "(" * 999 + "a1" + ")" * 999, "line 6: the formula is more than 100"),
    (BITS, "(a1 | !a1)", "&".join(f"(x{i}|y{i})" for i in range(50)), "line 6: the formula needs more"),
    (BITS, "(a1 | !a1)", "&".join(f"x{i}" for i in range(5000)), "line 6: more than 4,096 variables"),
    (BITS, "\\false", "a1", "line 7: expected a state as the transition's target"),
    (SDD, "sdd 5", "sdd 6", "line 7: the file ends after 5 of the 6 nodes"),
    (SDD, "sdd 5", "sdd 4", "line 7: more nodes than the 4"),
    (SDD, "T 2", "T 1", "line 4: node 1 is defined twice"),
    (SDD, "L 4 2 2", "L 4 2 9", "line 6: the literal 9 has no variable"),
    (SDD, "L 4 2 2", "L 4 2 1", "line 7: gate '0.1' does not respect the vtree"),
    (SDD, "3 4\n", "3 8\n", "line 7: node 8 is not an earlier node"),
    (SDD, "3 4\n", "3\n", "line 7: expected 'T id'"),
    (NNF, "L 2", "L two", "line 4: expected an integer"),
    (NNF, "L 2", "L 0", "line 4: the literal 0 is not"),
    (NNF, "L 2", "L 1", "line 5: gate 3 is not decomposable"),
    (NNF, "A 2 1 2", "A 3 1 2", "line 5: expected 'L literal'"),
    (NNF, "A 2 1 2", "A 2 1 3", "line 5: node 3 is not an earlier node"),
    (NNF, "5 4 3", "5 4 999999999999", "line 1: more than 20,000 variables"),
    (NNF, NNF, "\n", "line 1: the file ends without an automaton"),
    (VTREE, "", "", "line 2: this is a vtree"),
]


@pytest.mark.parametrize(("text", "old", "new", "message"), FAULTS, ids=[fault[3] for fault in FAULTS])
def test_a_fault_gets_its_line_and_cause(write, text, old, new, message):
    with pytest.raises(ValueError, match=re.escape("file, " + message)):
        read_model(write(text.replace(old, new)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("L 4 3", "L 4 2", "line 6: variable 2 is at two leaves"),
        ("I 3 1 4", "I 3 0 4", "line 7: node 0 has two parents"),
        ("I 3 1 4", "L 3 4", "line 7: the file ends with 3 separate trees"),
    ],
)
def test_faults_of_a_vtree(write, old, new, message):
    with pytest.raises(ValueError, match="file.vtree, " + message):
        read_sdd(write(SDD, VTREE.replace(old, new)))


def test_damaged_files_are_read_or_refused_but_never_crash(write):
    rng, refused = random.Random(0), 0
    for text, _, _ in CASES:
        for _ in range(80):
            cut = rng.randrange(len(text))
            try:
                read_model(
                    write(text[:cut] + rng.choice(["", *'09-(),!\\"\n ']) + text[cut + rng.randrange(4) :])
                )
            except ValueError as error:
                assert re.search(r"file, line \d+: ", str(error))
                refused += 1
    assert refused > 100


def test_an_oversize_file_is_refused(write, monkeypatch):
    monkeypatch.setattr(lines, "MAX_BYTES", 50)
    with pytest.raises(ValueError, match="larger than 50 bytes"):
        read_model(write(TIMBUK))
