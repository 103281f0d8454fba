"""What a query aggregates, from DuckDB's parse alone, for when sqlglot cannot read it."""

from __future__ import annotations

from functools import reduce

from sqlglot import exp

from cqest.backends.duckdb.client import Client
from cqest.backends.duckdb.dialect import write
from cqest.backends.duckdb.reading import own_parse, tokens
from cqest.backends.duckdb.reading.own_parse import Node
from cqest.backends.duckdb.reading.unread_parts import verbatim
from cqest.model.errors import LimitError
from cqest.sql import trees
from cqest.sql.syntax.limits import MAX_TREE_DEPTH
from cqest.sql.trees import Tree

_UNGROUPED = {"modifiers": [], "aggregate_handling": "STANDARD_HANDLING"}


def outline(client: Client, sql: str, query: Node) -> tuple[Tree, bool]:
    """A SELECT of verbatim clauses that shows a lone count, and whether it surely means what `query` does."""
    limits = [modifier for modifier in query.get("modifiers", ()) if "LIMIT" in modifier["type"]]
    may_drop_its_row = any(map(query.get, ("having", "qualify", "group_sets")))
    if (
        query["type"] != "SELECT_NODE"
        or may_drop_its_row
        or any(m["type"] != "LIMIT_MODIFIER" for m in limits)
    ):
        return trees.verbatim(""), True
    shortened = query | _UNGROUPED | {"select_list": list(map(_each_cast_once, query["select_list"]))}
    for text in filter(None, (tokens.embeddable(client, sql), own_parse.spelling(client, query))):
        cutter = _Cutter(client, text)
        select = cutter.select(query)
        again = own_parse.parse(client, write(select))
        if is_sure := again is not None and own_parse.are_equal(again.query, shortened):
            break
    for limit in limits:
        select.set("limit", limit.get("limit") and exp.Limit(expression=cutter.text_of(limit["limit"])))
        select.set("offset", limit.get("offset") and exp.Offset(expression=cutter.text_of(limit["offset"])))
    if query["aggregate_handling"] != _UNGROUPED["aggregate_handling"]:
        select.set("group", exp.Group(all=True))
    return select, is_sure


def _each_cast_once(output: Node) -> Node:
    """Only which types a count is cast to matters, and a long chain would be too deep to print."""
    casts: list[Node] = []
    while output["class"] == "CAST":
        cast, output = output | {"child": None}, output["child"]
        casts += [cast] * (cast not in casts)
    if len(casts) > MAX_TREE_DEPTH:
        raise LimitError("the query is nested too deeply; store inner parts in tables")
    return reduce(lambda child, cast: cast | {"child": child}, reversed(casts), output)


class _Cutter:
    """Cuts up one spelling of a query. Nothing here has to be right, as the result is refereed."""

    def __init__(self, client: Client, sql: str) -> None:
        self._client, self._sql = client, sql
        self._own = own_parse.parse(client, sql)
        self._one_output = own_parse.of_constant(client, "SELECT x")

    def select(self, query: Node) -> exp.Select:
        query, clauses = self._own.query if self._own else query, tokens.top_level_clauses(self._sql)
        outputs = [(self._shown(_each_cast_once(node)), node.get("alias")) for node in query["select_list"]]
        where = query.get("where_clause")
        return exp.Select(
            with_=trees.verbatim(f"WITH {clauses['with']}") if "with" in clauses else None,
            expressions=[trees.aliased(output, alias) if alias else output for output, alias in outputs],
            from_=exp.From(this=trees.verbatim(clauses["from"])) if "from" in clauses else None,
            where=where and exp.Where(this=verbatim(f"({clauses.get('where')})", where)),
            sample=trees.verbatim(f" USING SAMPLE {clauses['sample']}") if "sample" in clauses else None,
        )

    def text_of(self, node: Node, written: str | None = None) -> Tree:
        """`written` stands in where DuckDB has no spelling."""
        spelled = own_parse.spelling(self._client, self._one_output | {"select_list": [node | {"alias": ""}]})
        return verbatim(spelled.removeprefix("SELECT ") if spelled else written or self._written(node), node)

    def _written(self, node: Node) -> str:
        """All of a call, but not of an operator."""
        places = (part for part in self._own.parts if part.node is node) if self._own else ()
        return "".join(self._sql.encode()[start:end].decode(errors="ignore") for _, start, end in places)

    def _argument(self, node: Node, written: str) -> Tree:
        if node["class"] != "FUNCTION" or node["function_name"] != "row":
            return self.text_of(node, f"({written})")
        fields = [self.text_of(argument["expression"]) for argument in node.get("arguments", ())]
        return _call(node, fields)

    def _shown(self, node: Node) -> Tree:
        if node["class"] == "CAST":
            cast = write(self.text_of(node | {"child": self._one_output["select_list"][0]}))
            kind = exp.TryCast if node.get("try_cast") else exp.Cast
            return kind(this=self._shown(node["child"]), to=trees.named_type(cast.partition(" AS ")[2][:-1]))
        if node["class"] != "FUNCTION" or node["function_name"] not in ("count", "count_star"):
            return self.text_of(node)
        written = tokens.first_argument(self._written(node))
        call = _call(
            node, [self._argument(part["expression"], written) for part in node.get("arguments", ())]
        )
        test = node.get("filter")
        return (
            exp.Filter(this=call, expression=exp.Where(this=exp.Paren(this=self.text_of(test))))
            if test
            else call
        )


def _call(node: Node, arguments: list[Tree]) -> Tree:
    path = list(map(trees.quoted, node["qualified_name"]["path"]))
    return exp.Anonymous(
        this=exp.Dot.build(path) if path[1:] else path[0],
        expressions=[exp.Distinct(expressions=arguments)] if node.get("distinct") else arguments,
    )
