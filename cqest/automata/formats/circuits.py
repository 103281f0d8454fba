"""The vtree and SDD files of the SDD package, and the NNF files of the c2d compiler."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from pathlib import Path

from cqest.automata.circuits.dnnf import StructuredDNNF
from cqest.automata.circuits.gates import Definition, GateError
from cqest.automata.circuits.vtree import Nested
from cqest.automata.formats.lines import FilePath, Line, Source
from cqest.model.errors import warn

MOST_VARIABLES = 20_000


def read_sdd(path: FilePath, vtree: FilePath | None = None, *, encoding: str | None = None) -> StructuredDNNF:
    r"""Read a sentential decision diagram, whose last node is the output.

    Args:
        path: The file, of at most 32 MiB.
        vtree: The vtree's file, with at most 20,000 variables. By default it is `path`, ending in `.vtree`.
        encoding: For a legacy code page. UTF-8 and UTF-16 need none.

    Returns:
        The circuit. Its models are over the variables of the vtree.

    Raises:
        ValueError: A file is unreadable or malformed.

    Examples:
        >>> from pathlib import Path
        >>> from cqest.automata import read_sdd
        >>> _ = Path("x.vtree").write_text("vtree 3\nL 0 1\nL 2 2\nI 1 0 2\n")
        >>> _ = Path("x.sdd").write_text("sdd 1\nL 0 0 1\n")
        >>> read_sdd("x.sdd").count().value
        2
    """
    return parse_sdd(Source.read(path, encoding), vtree, encoding)


def read_nnf(path: FilePath, vtree: FilePath | None = None, *, encoding: str | None = None) -> StructuredDNNF:
    r"""Read a circuit in c2d's NNF format. Gates are named by their place in the file, from 0.

    Args:
        path: The file, of at most 32 MiB and 20,000 variables.
        vtree: A vtree's file. Without it, a vtree is found.
        encoding: For a legacy code page. UTF-8 and UTF-16 need none.

    Returns:
        The circuit. Its models are over all the variables of the header.

    Raises:
        ValueError: A file is unreadable or malformed, or the circuit is not structured, as many d-DNNFs
            are not.

    Examples:
        >>> from pathlib import Path
        >>> from cqest.automata import read_nnf
        >>> _ = Path("or.nnf").write_text("nnf 3 2 2\nL 1\nL -2\nO 0 2 0 1\n")
        >>> read_nnf("or.nnf").count().value
        3
    """
    return parse_nnf(Source.read(path, encoding), vtree, encoding)


def parse_sdd(source: Source, vtree: FilePath | None, encoding: str | None) -> StructuredDNNF:
    lines = _records(source)
    (nodes,) = _header(source, lines, "sdd", "nodes")
    tree, variables = _vtree(Source.read(vtree or Path(source.name).with_suffix(".vtree"), encoding))
    gates: dict[Hashable, Definition] = {}
    origins: dict[Hashable, Line] = {}
    for line, kind, numbers in _counted(source, lines, nodes):
        if kind in ("T", "F") and len(numbers) == 1:
            definition: Definition = ("and" if kind == "T" else "or", ())
        elif kind == "L" and len(numbers) == 3:
            if abs(numbers[2]) not in variables:
                raise line.error(f"the literal {numbers[2]} has no variable in the vtree")
            definition = numbers[2]
        elif kind == "D" and len(numbers) >= 3 and len(numbers) == 3 + 2 * numbers[2]:
            _require_earlier(numbers[3:], gates, line)
            pairs = zip(numbers[3::2], numbers[4::2], strict=True)
            elements = {f"{numbers[0]}.{place}": ("and", pair) for place, pair in enumerate(pairs)}
            gates.update(elements.items())
            origins.update(dict.fromkeys(elements, line).items())
            definition = ("or", tuple(elements))
        else:
            raise line.expected("'T id', 'F id', 'L id vtree literal' or 'D id vtree k' with k pairs of ids")
        if numbers[0] in gates:
            raise line.error(f"node {numbers[0]} is defined twice")
        gates[numbers[0]], origins[numbers[0]] = definition, line
    return _circuit(gates, origins, tree, None)


def parse_nnf(source: Source, vtree: FilePath | None, encoding: str | None) -> StructuredDNNF:
    lines = _records(source)
    nodes, _, variables = _header(source, lines, "nnf", "nodes", "edges", "variables")
    gates: dict[Hashable, Definition] = {}
    origins: dict[Hashable, Line] = {}
    # Some files in use announce the number of their last node, which is one too few.
    for name, (line, kind, numbers) in enumerate(_counted(source, lines, nodes, spare=1)):
        skipped = 1 if kind == "A" else 2
        if kind == "L" and len(numbers) == 1:
            if not 1 <= abs(numbers[0]) <= variables:
                raise line.error(f"the literal {numbers[0]} is not of one of the variables 1 to {variables}")
            gates[name] = numbers[0]
        elif (
            kind in ("A", "O") and len(numbers) >= skipped and len(numbers) == skipped + numbers[skipped - 1]
        ):
            _require_earlier(numbers[skipped:], gates, line)
            gates[name] = ("and" if kind == "A" else "or", numbers[skipped:])
        else:
            raise line.expected("'L literal', or 'A k' or 'O variable k' with k inputs")
        origins[name] = line
    if len(gates) > nodes:
        warn(f"{source.name} has {len(gates):,} nodes, and its header announces {nodes:,}; all were read")
    tree = None if vtree is None else _vtree(Source.read(vtree, encoding))[0]
    return _circuit(gates, origins, tree, range(1, variables + 1))


def _vtree(source: Source) -> tuple[Nested, set[int]]:
    lines = _records(source)
    (nodes,) = _header(source, lines, "vtree", "nodes")
    roots: dict[int, Nested] = {}
    defined: set[int] = set()
    variables: set[int] = set()
    for line, kind, numbers in _counted(source, lines, nodes):
        if (kind, len(numbers)) not in (("L", 2), ("I", 3)):
            raise line.expected("'L id variable' or 'I id left right'")
        name, *below = numbers
        if name in defined:
            raise line.error(f"node {name} is defined twice")
        if kind == "L":
            if below[0] < 1 or below[0] in variables:
                raise line.error(
                    f"variable {below[0]} is {'not positive' if below[0] < 1 else 'at two leaves'}"
                )
            variables.add(below[0])
            if len(variables) > MOST_VARIABLES:
                raise line.error(f"more than {MOST_VARIABLES:,} variables")
            roots[name] = below[0]
        else:
            roots[name] = tuple(_adopt(child, roots, defined, line) for child in below)
        defined.add(name)
    if len(roots) != 1:
        raise source.ended(f"with {len(roots)} separate trees, and a vtree is one")
    return roots.popitem()[1], variables


def _adopt(child: int, roots: dict[int, Nested], defined: set[int], line: Line) -> Nested:
    if child not in roots:
        raise line.error(
            f"node {child} {'has two parents' if child in defined else 'is not an earlier node'}"
        )
    return roots.pop(child)


def _records(source: Source) -> Iterator[Line]:
    return (line for line in source.lines() if not line.text.startswith("c"))


def _header(source: Source, lines: Iterator[Line], word: str, *fields: str) -> list[int]:
    form = f"the header '{word} {' '.join(f'<{field}>' for field in fields)}'"
    line = next(lines, None)
    if line is None:
        raise source.ended(f"without {form}")
    first, *rest = line.text.split()
    if first != word or len(rest) != len(fields):
        raise line.expected(form)
    numbers = line.integers(rest)
    if numbers[0] < 1 or min(numbers) < 0:
        raise line.expected("a header with at least one node, and no negative count")
    if "variables" in fields and numbers[-1] > MOST_VARIABLES:
        raise line.error(f"more than {MOST_VARIABLES:,} variables")
    return numbers


def _counted(
    source: Source, lines: Iterator[Line], nodes: int, spare: int = 0
) -> Iterator[tuple[Line, str, list[int]]]:
    """The output is the last node, so a file that was cut short must not pass for a smaller circuit."""
    found = 0
    for found, line in enumerate(lines, start=1):
        if found > nodes + spare:
            raise line.error(f"more nodes than the {nodes:,} that the header announces")
        kind, *words = line.text.split()
        yield line, kind, line.integers(words)
    if found < nodes:
        raise source.ended(f"after {found:,} of the {nodes:,} nodes that the header announces")


def _require_earlier(inputs: list[int], gates: dict[Hashable, Definition], line: Line) -> None:
    for name in inputs:
        if name not in gates:
            raise line.error(f"node {name} is not an earlier node")


def _circuit(
    gates: dict[Hashable, Definition], origins: dict[Hashable, Line], vtree: Nested, variables: range | None
) -> StructuredDNNF:
    try:
        return StructuredDNNF(gates, vtree, variables=variables)
    except GateError as error:
        raise origins[error.gate].error(str(error)) from None
