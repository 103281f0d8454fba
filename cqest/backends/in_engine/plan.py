"""A conjunction as a tree of relations, for an engine to sum over. It is frozen data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from sqlglot import exp

from cqest.backends.in_engine.interface import Dialect
from cqest.hypertree.join_tree import join_tree, spanning_tree
from cqest.model.query import INPUT, JOINED_VIEW, Atom, Comparison, Conjunction, Field, Predicate, Query
from cqest.sql import trees
from cqest.sql.trees import Tree

_MOST_ATOMS = 128  # Past this a statement nests too deeply, for Python and for an engine.


@dataclass(frozen=True, eq=False)
class Relation:
    """The values of `variables` in the atom's rows that pass `checks`. `fields` are by their numbers."""

    atom: Atom
    variables: tuple[int, ...]
    checks: tuple[Check, ...] = ()
    fields: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Lookup:
    """A semi-join, or unless `present` an anti-join."""

    relation: Relation
    present: bool

    @property
    def text(self) -> str:
        return f"{'a' if self.present else 'no'} match in {self.relation.atom.name}"


Check = Comparison | Predicate | Lookup


@dataclass(frozen=True, eq=False)
class Node:
    """`key` is what it shares with its parent. Of its other head variables, earlier nodes bind `known`."""

    relation: Relation
    key: tuple[int, ...]
    known: tuple[int, ...]
    new: tuple[int, ...]
    children: tuple[Node, ...]

    def preorder(self) -> Iterator[Node]:
        yield self
        for child in self.children:
            yield from child.preorder()


@dataclass(frozen=True, eq=False)
class EnginePlan:
    """If `exact`, the sum over the tree is the count. If not, it is an upper bound, and trials do the rest.

    `head` includes the variables of the counted atoms. `checks` are those that no one relation can make.
    `from_head` has an expression over the variables for each field that is read from no counted row.
    """

    branch: Conjunction
    root: Node
    head: frozenset[int]
    nullable: frozenset[int]
    checks: tuple[Check, ...]
    from_head: Mapping[int, Tree]
    exact: bool

    @property
    def repeatable(self) -> bool:
        """Whether every read of the atoms gives the same rows. A subquery may be free to choose them."""
        return all(a.fallback in (None, JOINED_VIEW) for a in (*self.branch.atoms, *self.branch.absent))


def plan_query(query: Query, dialect: Dialect, rows: Callable[[Atom], int]) -> list[EnginePlan] | None:
    """A plan for each branch, or None if the engine has to run the query as it is written."""
    if len({branch.group for branch in query.branches}) < len(query.branches):
        return None
    for variable in query.variables:
        merges = variable.verbatim and dialect.has_many_spellings(variable.type)
        if variable.collated or merges or not dialect.can_group(variable.type):
            return None
    plans = []
    for branch in query.branches:
        if (plan := _plan_branch(query, branch, dialect, rows)) is None:
            return None
        plans.append(plan)
    return plans


def variables_of(check: Check) -> tuple[int, ...]:
    if isinstance(check, Comparison):
        return check.left, check.right
    return check.relation.variables if isinstance(check, Lookup) else check.variables


def _plan_branch(
    query: Query, branch: Conjunction, dialect: Dialect, rows: Callable[[Atom], int]
) -> EnginePlan | None:
    uncounted = {i: field for i, field in enumerate(branch.fields) if not branch.atoms[field.atom].counted}
    from_head = {i: _from_head(query, branch, field, dialect) for i, field in uncounted.items()}
    if branch.absences or len(branch.atoms) > _MOST_ATOMS or None in from_head.values():
        return None
    head = frozenset(branch.head).union(*(atom.variables for atom in branch.atoms if atom.counted))
    relations, checks = _reduced(branch, head)
    edges = [relation.variables for relation in relations]
    exact = not checks and all(map(head.issuperset, edges)) and join_tree(edges) is not None

    def merit(index: int) -> tuple[int, int]:
        """The root is the one relation that is never grouped. A trial starts from its head variables."""
        return 0 if exact else len(head.intersection(edges[index])), rows(relations[index].atom)

    root = max(range(len(relations)), key=merit) if len(relations) > 1 else 0
    bindings = [binding for atom in branch.atoms for binding in atom.bindings]
    nullable = {b.variable for b in bindings} - {b.variable for b in bindings if not b.nullable}
    tree = _node(root, relations, spanning_tree(edges, root), head, set())
    plan = EnginePlan(branch, tree, head, frozenset(nullable), tuple(checks), from_head, exact)
    # One statement reads each atom once only if it is an exact count, or draws from a single relation.
    reads_once = exact and (not query.columns or len(branch.atoms + branch.absent) == 1)
    return plan if (exact or head) and (plan.repeatable or reads_once) else None


def _from_head(query: Query, branch: Conjunction, field: Field, dialect: Dialect) -> Tree | None:
    """The field as a function of its variable, if it is certain to be one."""
    assert field.variable is not None
    type_, value = query.variables[field.variable].type, trees.column(INPUT.format(field.variable))
    (bound,) = (b.value for b in branch.atoms[field.atom].bindings if b.variable == field.variable)
    if bound == field.value:
        return None if dialect.has_many_spellings(type_) else value
    is_widened = type(bound) is exp.Cast and trees.unbracketed(bound.this) == trees.unbracketed(field.value)
    integers = {type_.this, field.type.this} <= exp.DataType.INTEGER_TYPES - {exp.DType.BIT}
    return trees.cast(value, field.type) if is_widened and integers else None


def _reduced(branch: Conjunction, head: frozenset[int]) -> tuple[list[Relation], list[Check]]:
    """The GYO reduction, which spares the head. A free-connex query is left with head variables only."""
    relations = [
        Relation(atom, atom.variables, fields=_own_fields(branch, index))
        for index, atom in enumerate(branch.atoms)
    ]
    checks: list[Check] = [*branch.comparisons, *branch.predicates]
    checks += [Lookup(Relation(atom, atom.variables), present=False) for atom in branch.absent]
    waiting = list(relations)
    while waiting:
        old = waiting.pop()
        others = [relation for relation in relations if relation is not old]
        own = [check for check in checks if set(variables_of(check)) <= set(old.variables)]
        checks = [check for check in checks if not any(check is taken for taken in own)]
        needed = head.union(*(other.variables for other in others), *map(variables_of, checks))
        kept = tuple(variable for variable in old.variables if variable in needed)
        new = replace(old, variables=kept, checks=(*old.checks, *own))
        if not new.atom.counted and any(set(kept) <= set(other.variables) for other in others):
            checks.append(Lookup(new, present=True))
            relations, waiting = others, list(others)
        elif own or kept != old.variables:
            relations, waiting = [new if relation is old else relation for relation in relations], others
    return relations, checks


def _own_fields(branch: Conjunction, atom: int) -> tuple[int, ...]:
    counted = branch.atoms[atom].counted
    return tuple(i for i, field in enumerate(branch.fields) if counted and field.atom == atom)


def _node(
    index: int,
    relations: list[Relation],
    parents: Mapping[int, int | None],
    head: frozenset[int],
    seen: set[int],
) -> Node:
    relation, parent = relations[index], parents[index]
    key = tuple(v for v in relation.variables if parent is not None and v in relations[parent].variables)
    outputs = [v for v in relation.variables if v in head and v not in key]
    known, new = tuple(v for v in outputs if v in seen), tuple(v for v in outputs if v not in seen)
    seen.update(relation.variables)
    below = [_node(child, relations, parents, head, seen) for child in parents if parents[child] == index]
    return Node(relation, key, known, new, tuple(below))
