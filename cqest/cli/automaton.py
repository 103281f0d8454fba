"""`cqest automaton count|sample`."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from cqest.cli import arguments as given
from cqest.cli.console import print_json, tell
from cqest.display.picture import printable
from cqest.display.text import estimate_text

app = typer.Typer(no_args_is_help=True, help="Count and sample from an automaton's or a circuit's file.")

File = Annotated[Path, typer.Argument(metavar="FILE", help="A Timbuk, .mata, SDD or c2d NNF file.")]
Size = Annotated[
    int | None, typer.Option(min=0, help="For an automaton: the nodes of a tree, or the letters of a word.")
]
Vtree = Annotated[Path | None, typer.Option(help="A circuit's vtree. An SDD's is by default NAME.vtree.")]
Project = Annotated[
    str | None, typer.Option(metavar="1,4-6", help="Keep only these variables of a circuit's models.")
]
Method = Annotated[
    Literal["auto", "exact", "walk", "fpras", "partition"],
    typer.Option(help="Force a method. Partition is the paper's own, for trees.", rich_help_panel="Accuracy"),
]


@app.command()
def count(
    file: File,
    size: Size = None,
    vtree: Vtree = None,
    project: Project = None,
    as_json: given.Json = False,
    encoding: given.Encoding = None,
    epsilon: given.Epsilon = 0.05,
    delta: given.Delta = 0.05,
    seed: given.Seed = None,
    method: Method = "auto",
    bounds: given.Bounds = "proven",
    timeout: given.Timeout = 60.0,
) -> None:
    """Count the trees or words of one size, or a circuit's models.

    Example: cqest automaton count trees.timbuk --size 61
    """
    model, sized = _load(file, size, vtree, project, encoding)
    estimate = model.count(
        *sized, epsilon=epsilon, delta=delta, seed=seed, method=method, bounds=bounds, timeout=timeout
    )
    if as_json:
        print_json(estimate.to_dict())
    else:
        print(estimate_text(estimate))


@app.command()
def sample(
    file: File,
    size: Size = None,
    n: Annotated[int, typer.Option("--rows", "-n", min=0, help="How many to draw.")] = 10,
    replace: Annotated[bool, typer.Option(help="Whether an item may be drawn twice.")] = True,
    vtree: Vtree = None,
    project: Project = None,
    as_json: given.Json = False,
    encoding: given.Encoding = None,
    seed: given.Seed = None,
    method: Method = "auto",
    timeout: given.Timeout = 60.0,
) -> None:
    """Draw uniformly random trees, words or models, and print one a line.

    Example: cqest automaton sample circuit.sdd --project 1-8 -n 5 --seed 1
    """
    from cqest.automata import TreeAutomaton

    model, sized = _load(file, size, vtree, project, encoding)
    items = model.sample(*sized, n, replace=replace, seed=seed, method=method, timeout=timeout)
    if n and not items:
        tell("there is nothing to sample: the count is 0")
    if not sized:
        items = [[variable if value else -variable for variable, value in item.items()] for item in items]
    write: Callable[[Any], str] = json.dumps if as_json else _word_text
    if isinstance(model, TreeAutomaton):
        write = _tree_json if as_json else _tree_text
    if as_json:
        print(f"[{', '.join(map(write, items))}]")
    else:
        for item in items:
            print(printable(write(item)))


def _load(
    file: Path, size: int | None, vtree: Path | None, project: str | None, encoding: str | None
) -> tuple[Any, tuple[int, ...]]:
    """The model, and the size to pass to it if it takes one."""
    from cqest.automata import StructuredDNNF
    from cqest.automata.formats.detect import read_model

    model = read_model(file, vtree, encoding=encoding)
    if isinstance(model, StructuredDNNF):
        if size is not None:
            raise ValueError(f"--size is for automata, and {file} holds a circuit")
        return model if project is None else model.project(_variables(project, len(model.variables))), ()
    if project is not None:
        raise ValueError(f"--project is for circuits, and {file} holds an automaton")
    if size is None:
        raise ValueError("give --size: the number of nodes of a tree, or of letters of a word")
    return model, (size,)


def _variables(text: str, most: int) -> list[int]:
    variables: list[int] = []
    for part in text.replace(",", " ").split():
        span = re.fullmatch(r"([0-9]+)(?:-([0-9]+))?", part)
        if span is None or not 0 <= int(span[2] or span[1]) - int(span[1]) < most:
            raise ValueError(f"--project takes the circuit's variables, such as 1,4-6, not {part!r}")
        variables += range(int(span[1]), int(span[2] or span[1]) + 1)
    return variables


def _word_text(word: Any) -> str:
    letters = map(str, word)
    return " ".join(a if re.fullmatch(r'[^\s"]+', a) else json.dumps(a, ensure_ascii=False) for a in letters)


def _tree_text(tree: Any) -> str:
    return _written(tree, lambda symbol, inner: (f"{symbol}(", ")") if inner else (symbol, ""))


def _tree_json(tree: Any) -> str:
    return _written(tree, lambda symbol, inner: (f"[{json.dumps(symbol)}, [", "]]"))


def _written(tree: Any, brackets: Callable[[str, bool], tuple[str, str]]) -> str:
    """A tree may be deeper than Python's stack, so this does not recurse."""
    parts, pending = [], [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, str):
            parts.append(item)
            continue
        symbol, children = item
        opening, closing = brackets(symbol, bool(children))
        separated = [part for child in children for part in (", ", child)][1:]
        pending += [closing, *reversed(separated), opening]
    return "".join(parts)
