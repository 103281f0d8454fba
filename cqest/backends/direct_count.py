"""Has an engine count a query whose branches have one atom each, which may be a whole join."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence

from sqlglot import exp

from cqest.model.errors import WrongGuess
from cqest.model.query import INPUT, Conjunction, Query
from cqest.runtime.control import Control
from cqest.sql import trees
from cqest.sql.statements import joined_rows
from cqest.sql.trees import Tree

_LARGEST_LIMIT = 2**62 - 1


def count_directly(
    query: Query, run: Callable[[Tree, str], Sequence[tuple[int, ...]]], control: Control
) -> int:
    """A number that `query.after_limit` turns into the count."""
    groups = defaultdict(list)
    for branch in query.branches:
        groups[branch.group].append(branch)
    total, enough = 0, enough_answers(query)
    for branches in groups.values():
        name, caps = branches[0].atoms[0].name, [branch.atoms[0].cap for branch in branches]
        control.report(f"reading {name}")
        statement = _count(branches, None if enough is None else enough - total)
        ((count, *rows),) = run(statement, f"the scan of {name}")
        control.check()
        if any(
            cap is not None and (read or 0) > cap for cap, read in zip(caps, rows or [count], strict=False)
        ):
            raise WrongGuess
        total += count
        if enough is not None and total >= enough:
            break
    return total


def enough_answers(query: Query) -> int | None:
    if query.limit is None or query.limit + query.offset > _LARGEST_LIMIT:
        return None
    return query.limit + query.offset


def _count(branches: Sequence[Conjunction], enough: int | None) -> Tree:
    """The answers of one group. If they merge the rows of atoms with caps, then each atom's rows too."""
    if branches[0].atoms[0].counted:
        rows = joined_rows({0: branches[0].atoms[0]}, (), (), (), {}, enough)
        return trees.select([trees.count_rows()], [trees.from_item(rows, "cq_rows")])
    # The constant makes an empty head one answer, or none.
    keys = [trees.column(f"cq_k{place}") for place in range(1 + len(branches[0].head))]
    selects = []
    for place, branch in enumerate(branches):
        rows = trees.from_item(
            joined_rows({0: branch.atoms[0]}, (), (), sorted({*branch.head}), {}, None), "cq_rows"
        )
        values = [trees.number(0), *(trees.column(INPUT.format(variable)) for variable in branch.head)]
        named = [trees.aliased(value, key.name) for value, key in zip(values, keys, strict=True)]
        selects.append(trees.select([*named, trees.aliased(trees.number(place), "cq_branch")], [rows]))
    united, keys = [trees.from_item(trees.union_all(selects), "cq_united")], keys[1:] or keys
    if all(branch.atoms[0].cap is None for branch in branches):
        answers = trees.select(keys, united, distinct=True, limit=enough)
        return trees.select([trees.count_rows()], [trees.from_item(answers, "cq_answers")])
    own = [
        trees.call(
            "count",
            trees.case(trees.binary(trees.column("cq_branch"), exp.EQ, trees.number(place)), exp.true()),
        )
        for place in range(len(branches))
    ]
    names = [f"cq_n{place}" for place in range(len(branches))]
    answers = trees.select(
        map(trees.aliased, own if len(own) > 1 else [trees.count_rows()], names), united, group=keys
    )
    sums = [trees.call("sum", trees.column(name)) for name in names]
    return trees.select([trees.count_rows(), *sums], [trees.from_item(answers, "cq_answers")])
