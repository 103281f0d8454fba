"""Picks out the columns in an expression, leaving all its other text as the user wrote it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from cqest.sql.blocks import Column, Expr, Subquery, Unflattenable
from cqest.sql.clauses import table_positions
from cqest.sql.context import Environment
from cqest.sql.grammar import Names, names_in
from cqest.sql.scope import Scope
from cqest.sql.text import Span, fold, word_set

# The tokens from one position up to another, and what stands in their place.
Edit = tuple[int, int, tuple[str | Column | Subquery | Expr, ...]]

_OPERATORS = word_set(
    "and or not is null true false in like ilike between case when then else end distinct exists"
)
_NEEDS_GRAMMAR = frozenset({"->", "{", ":", ":=", "=>", "lambda", "for", "as", "interval", "extract"})
# These name the fields of their result after the columns that they are given.
_READ_NAMES = frozenset({"alias", "struct_pack", "struct_insert", "struct_update", "union_value"})
_HEAVY = {"join": "a join", "group": "GROUP BY", "over": "a window function", "recursive": "recursion"}


def resolve_names(
    span: Span, scope: Scope, environment: Environment, given: Mapping[int, Expr] | None = None
) -> Expr:
    """Safe when every name is accounted for: as a column, or as something that cannot be one.

    `given` has the value of each `COLUMNS(...)`, by its position.
    """
    if span[0].name and span.chain_end(0) == len(span) and span[0].key not in _OPERATORS:
        found = scope.resolve(span.chain(0))
        if found and 2 * found[1] - 1 == len(span):
            return found[0]
    effects = environment.context.functions.effects(span)
    if environment.home and "macro" in effects:
        raise Unflattenable("a view from another schema")
    expr = _edited(span, list(_edits(span, scope, environment, given or {})))
    return Expr((*expr.parts, Subquery())) if "subquery" in effects else expr


def _edits(span: Span, scope: Scope, environment: Environment, given: Mapping[int, Expr]) -> Iterator[Edit]:
    names: Names | None = None
    plain = _is_plain(span, scope)
    done = 0
    for position, token in enumerate(span):
        if position < done or token.kind in ("string", "number", "parameter"):
            continue
        if position in given:
            done = span.closing(position + 1) + 1
            yield position, done, (given[position],)
        elif span.opens_query(position):
            done = span.closing(position) + 1
            yield position, done, _subquery(span.inside(position), scope, environment)
        elif _is_star(span, position):
            raise Unflattenable("* or COLUMNS inside an expression")
        elif token.name and token.key not in _OPERATORS and span[position - 1].key != ".":
            done = span.chain_end(position)
            chain = span.chain(position)
            is_call = span[done].key == "("
            if is_call and chain.pop() in _READ_NAMES and not _all_named(span.inside(done)):
                raise Unflattenable("a function that reads column names")
            if not chain or _cannot_be_column(span, position):
                continue
            if not plain:
                names = names or names_in(span)
                if chain[0] in names.variables:
                    if scope.knows(chain[0]):
                        raise Unflattenable(f"the ambiguous name {chain[0]}")
                    continue
                if token.start not in names.column_starts and not is_call and len(chain) == 1:
                    if scope.knows(chain[0]) and not _is_label(span, position):
                        raise Unflattenable(f"the ambiguous name {chain[0]}")
                    continue
            if found := scope.resolve(chain):
                yield position, position + 2 * found[1] - 1, (found[0],)
            elif not is_call or scope.knows(chain[0]):
                raise Unflattenable(f"the unfamiliar name {'.'.join(chain)}")


def _is_plain(span: Span, scope: Scope) -> bool:
    """Whether each word is an operator, a function, a type or a column, so that no grammar is needed."""
    done = 0
    for position, token in enumerate(span):
        if position < done:
            continue
        if token.key in _NEEDS_GRAMMAR:
            return False
        if token.key == "(" and span.opens_query(position):
            done = span.closing(position)
        elif token.key and token.name and token.key not in _OPERATORS:
            is_known = span[position + 1].key in ("(", ".") or _cannot_be_column(span, position)
            if not is_known and not scope.knows(token.name):
                return False
    return True


def _cannot_be_column(span: Span, position: int) -> bool:
    before = span[position - 1]
    return (
        before.key in ("::", "as", "collate", ")", "]")
        or before.kind in ("string", "number", "parameter")
        or span[position + 1].kind == "string"
        or (span[position].key == "from" and before.key == "distinct")
    )


def _is_label(span: Span, position: int) -> bool:
    """The name of an argument, of a struct's field or of a part of a date."""
    before, after = span[position - 1].key, span[position + 1].key
    return (
        after in (":=", "=>")
        or (after == ":" and before in ("{", ","))
        or (after == "from" and span[position - 2].key == "extract")
    )


def _is_star(span: Span, position: int) -> bool:
    key = span[position].key
    return (
        key == "#"
        or (key == "columns" and span[position + 1].key == "(")
        or (key == "*" and (position == 0 or span[position - 1].key in ("(", ",", ".", "[")))
    )


def _all_named(arguments: Span) -> bool:
    return all(argument[1].key in (":=", "=>") for argument in arguments.items())


def _edited(span: Span, edits: list[Edit]) -> Expr:
    sql, done = span.text.sql, span[0].start
    pieces: list[str | Column | Subquery | Expr] = []
    for low, high, replacement in edits:
        pieces += [sql[done : span[low].start], *replacement]
        done = span[high - 1].end
        # In `x"y"AND` the quotes were all that parted the words.
        pieces.append(" " if span[high].name and span[high].start == done else "")
    pieces.append(sql[done : span.last.end])
    for index, piece in enumerate(pieces[:-1]):
        if isinstance(piece, str) and piece[-1:].isalnum() and isinstance(pieces[index + 1], Expr):
            pieces[index] = piece + " "
    return Expr.of(*(piece for piece in pieces if piece != ""))


def _subquery(query: Span, scope: Scope, environment: Environment) -> tuple[str | Column | Subquery, ...]:
    marker = Subquery(subquery_fallback(query, environment))
    expr = resolve_outer_names(query, scope, environment)
    return ("(", *expr.parts, ")", marker)


def subquery_fallback(query: Span, environment: Environment) -> str | None:
    """Why running the subquery is more than a scan, if it is."""
    heavy = [reason for word, reason in _HEAVY.items() if word in query.names]
    if len(table_positions(query)) > 1 or any(environment.cte(name) for name in query.names):
        heavy.append("several tables")
    return f"a subquery with {heavy[0]}" if heavy else None


def resolve_outer_names(query: Span, scope: Scope, environment: Environment) -> Expr:
    """A query that DuckDB will run whole, with the columns that it takes from `scope` picked out.

    A name is taken to be outer if nothing inside declares it. The binder then confirms that no outer
    name is left, and that none of them feeds an aggregate of the outer query.
    """
    lookups = environment.context.lookups
    before, after = environment.wrapping(query)
    if lookups.columns(before + query.sql + after) is not None:
        return Expr((before + query.sql + after,))
    declared, declarations = _declared_names(query, environment)
    edits: list[Edit] = []
    for position, token in enumerate(query):
        if not token.name or query[position - 1].key == "." or position in declarations:
            continue
        chain = query.chain(position)
        if query[query.chain_end(position)].key == "(":
            chain.pop()
        if not chain or chain[0] in declared or not scope.knows(chain[0]):
            continue
        if _cannot_be_column(query, position) or _is_label(query, position):
            continue
        if found := scope.resolve(chain):
            edits.append((position, position + 2 * found[1] - 1, (found[0],)))
    expr = Expr((before, *_edited(query, edits).parts, after))
    inputs = {column: f"cq_in{index}" for index, column in enumerate(expr.columns)}
    row = ", ".join(f"CAST(NULL AS {column.type}) AS {name}" for column, name in inputs.items())
    probe = f"SELECT 1 FROM (SELECT {row}) WHERE EXISTS ({expr.render(inputs.__getitem__)})"
    if not edits or lookups.columns(probe) is None:
        raise Unflattenable("a correlated subquery")
    return expr


def _declared_names(query: Span, environment: Environment) -> tuple[set[str], set[int]]:
    """The aliases and columns of all the FROM items in a query, and the positions that name tables."""
    if "with" in query.names:
        raise Unflattenable("a correlated subquery with its own WITH clause")
    names: set[str] = set()
    positions = table_positions(query)
    for start in positions:
        end = query.chain_end(start) if query[start].name else start + (query[start].key != "(")
        is_call = query[end].key == "("
        end = query.closing(end) + 1 if is_call else end
        alias = end + (query[end].key == "as")
        if query[alias].name and (query[alias].key not in _AFTER_TABLE):
            names.add(query[alias].name)
            end = query.closing(alias + 1) + 1 if query[alias + 1].key == "(" else alias + 1
        elif query[start].name:
            names.add(query.chain(start)[-1])
        item = query.cut(start, end)
        columns = environment.context.lookups.columns(environment.closed(item, f"SELECT * FROM {item.sql}"))
        if columns is not None:
            names |= {fold(column.name) for column in columns}
        elif query[start].key == "unnest":
            names |= {"unnest"} | item.cut(query.closing(start + 1) + 1 - start).names
        else:
            raise Unflattenable("a correlated subquery in FROM")
    return names | {"rowid"}, set(positions)


_AFTER_TABLE = word_set(
    "where group having window qualify order limit offset fetch union except intersect select on using "
    "join natural asof positional inner left right full cross semi anti tablesample"
)
