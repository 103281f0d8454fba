"""Seeded random queries over `awkward_data` that combine the forms of SQL, and have one right answer."""

import random
from typing import NamedTuple

from tests.sql.awkward_data import COLUMNS, TABLE_ROWS
from tests.sql.links import link
from tests.sql.respelling import respelled

LITERALS = {
    "int": ["1", "2", "0"],
    "number": ["1", "2", "0.1"],
    "digits": ["'1'"],
    "text": ["'a'", "'b'"],
    "moment": ["'2020-01-01'", "DATE '2020-01-02'"],
    "span": ["INTERVAL 30 DAY"],
    "flag": ["true"],
    "list": ["[1]"],
}
PLAIN_COLUMNS = ("i", "j", "k", "big", "v", "Größe x", "day", "id", "flag", "bytes")
MAKE_BRANCHES = (" OR ", "LEFT", "RIGHT", "FULL", " IN (a")
JOINS = (
    ["JOIN"] * 6 + ["LEFT JOIN"] * 4 + ["RIGHT JOIN", "SEMI JOIN", "ANTI JOIN", "FULL JOIN", ",", ",", ","]
)
OTHER_JOINS = ["JOIN", "FULL JOIN", "FULL JOIN", "LEFT JOIN", "SEMI JOIN", "ANTI JOIN"]


class Value(NamedTuple):
    """`family` is `int` for the small integers, which all arithmetic is safe on."""

    sql: str
    family: str


class Table(NamedTuple):
    sql: str
    columns: dict[str, str]


class Generated(NamedTuple):
    """`listing` returns the things that `sql` counts. If `is_fast`, none of its forms needs a fallback."""

    sql: str
    listing: str
    params: dict[str, object] | None
    is_fast: bool


def generate(schema, seed):
    query = _Generator(schema, random.Random(f"query {seed}")).statement()
    return query._replace(sql=respelled(query.sql, seed))


class _Generator:
    def __init__(self, schema, rng):
        self.rng = rng
        self.names = 0
        self.is_fast = self.chance(0.35)
        self.is_awkward = self.slow_chance(0.5)
        self.params = {}
        self.tables = [Table(name, _families(columns, self.is_fast)) for name, columns in schema.items()]
        self.tables += [table for table in self.tables if table.sql in "rstw"] * 9

    def chance(self, probability):
        return self.rng.random() < probability

    def slow_chance(self, probability):
        """For a form of which docs/sql.md says that DuckDB may evaluate a part."""
        return not self.is_fast and self.chance(probability)

    def awkward_chance(self, probability):
        """For the other spellings of a join. Some queries have many, so that they meet."""
        return self.is_awkward and self.chance(probability)

    def name(self, prefix):
        self.names += 1
        return f"{prefix}{self.names}"

    def statement(self):
        ctes = []
        while self.chance(0.1) and len(ctes) < 2:
            name, query = self.name("c"), self.subquery(1)
            ctes.append(f"{name} AS ({query.sql})")
            self.tables += [Table(name, query.columns)] * 20
        prefix = f"WITH {', '.join(ctes)} " if ctes else ""
        sql, listing = self.aggregate() if self.chance(0.25) else [self.query(2).sql] * 2
        if sql == listing and self.chance(0.08):
            sql = listing = (
                f"{sql} ORDER BY ALL LIMIT {self.rng.choice([0, 2, 50])} OFFSET {self.rng.randrange(3)}"
            )
        used = {name: value for name, value in self.params.items() if f"${name} " in prefix + sql}
        return Generated(prefix + sql, prefix + listing, used or None, self.is_fast)

    def aggregate(self):
        source, values = self.source(2)
        where = self.where(values, 2)
        value = self.value(values).sql
        value = values[0].sql if value.isdigit() else value
        rest = f"FROM {source} WHERE {where}"
        return self.rng.choice(
            [
                (f"SELECT count(*) {rest}", f"SELECT * {rest}"),
                (f"SELECT min({value}), count(*) {rest}", f"SELECT * {rest} AND ({value} IS NULL OR true)"),
                (f"SELECT count({value}) {rest}", f"SELECT {value} {rest} AND {value} IS NOT NULL"),
                (
                    f"SELECT count(DISTINCT {value}) {rest}",
                    f"SELECT DISTINCT {value} {rest} AND {value} IS NOT NULL",
                ),
            ]
        )

    def subquery(self, depth):
        query = self.select(depth) if self.is_fast else self.query(depth)
        self.is_fast &= not any(word in query.sql for word in MAKE_BRANCHES)  # Under DISTINCT, a UNION.
        return query

    def query(self, depth):
        first = self.select(depth)
        sql = first.sql
        while self.chance(0.12) or (depth > 1 and self.awkward_chance(0.15)):
            operator = self.rng.choice(
                ["EXCEPT", "INTERSECT"] if self.chance(0.2 + self.is_awkward / 2) else ["UNION", "UNION ALL"]
            )
            operator += " ALL" * ("UNION" not in operator and self.slow_chance(0.35))
            other = self.select(depth - 1, list(first.columns.values())).sql
            sql = f"({sql}) {operator} ({other})" if self.chance(0.15) else f"{sql} {operator} {other}"
        return Table(sql, first.columns)

    def select(self, depth, families=None):
        source, values = self.source(depth)
        where = f" WHERE {self.where(values, depth)}" if self.chance(0.6) else ""
        if families:
            outputs = [self.value(values, family) for family in families]
        else:
            outputs = [self.value(values, "int")] * self.chance(0.7)
            outputs += [self.value(values) for _ in range(self.rng.randint(1, 2))]
        style = self.rng.choice(
            ["plain"] * 8 + ["distinct"] * 7 + ["group"] * 3 + ["window", "scalar", "star"]
        )
        style = "plain" if self.is_fast and style in ("window", "scalar") else style
        tail = ""
        if style == "group":
            keys = [str(position + 1) for position in range(len(outputs))]
            keys += [self.rng.choice(values).sql] * self.chance(0.3)
            tail = f" GROUP BY {', '.join(keys)}" + " HAVING count(*) > 1" * self.slow_chance(0.15)
            outputs += [Value("count(*)", "int")] * (not families and self.slow_chance(0.4))
        elif style == "window" and not families:
            outputs.append(Value(f"count(*) OVER (PARTITION BY {self.rng.choice(values).sql})", "int"))
        elif style == "scalar" and not families:
            unnest = f"unnest([{self.value(values, 'int').sql}, 1])"
            outputs.append(Value(unnest if self.chance(0.3) else self.scalar(values), "int"))
        elif style == "star" and depth == 2 and not families:
            star = self.rng.choice(["*", "* EXCLUDE (v)", "COLUMNS('^[ik]$')", "DISTINCT *"])
            return Table(f"FROM {source} SELECT {star}{where}", {})
        names = [
            "i" if not position and o.family == "int" else f"o{position}"
            for position, o in enumerate(outputs)
        ]
        listed = ", ".join(f"{output.sql} AS {name}" for output, name in zip(outputs, names, strict=True))
        sql = f"SELECT {'DISTINCT ' * (style == 'distinct')}{listed} FROM {source}{where}{tail}"
        return Table(sql, {name: output.family for output, name in zip(outputs, names, strict=True)})

    def item(self, depth, *, stored=False):
        alias = self.name("a")
        if stored:
            table = self.rng.choice([table for table in self.tables if table.sql in TABLE_ROWS])
        elif depth > 0 and self.chance(0.14):
            query = self.subquery(depth - 1)
            table = Table(f"({query.sql})", query.columns)
        else:
            table = self.rng.choice(self.tables)
        values = [
            Value(f'"{name}"' if len(name) > 1 and self.chance(0.08) else f'{alias}."{name}"', family)
            for name, family in table.columns.items()
        ]
        return f"{table.sql} {alias}", values

    def source(self, depth, *, stored=False):
        sql, values = self.item(depth, stored=stored)
        if stored:
            return sql, values
        joined = values  # What an ON may read: the items since the last comma.
        for step in range(
            self.rng.choice([0, 1, 1, 1, 1, 1, 2, 2, 3] if depth > 1 else [0, 0, 0, 0, 1, 1, 1, 2])
        ):
            join = self.rng.choice(OTHER_JOINS if self.awkward_chance(0.5) else JOINS)
            is_plain = not step and sql.split()[0] in TABLE_ROWS
            join = "JOIN" if self.is_fast and not is_plain and join in ("RIGHT JOIN", "FULL JOIN") else join
            is_lookup = self.is_fast and join not in ("JOIN", ",")
            item, own = self.item(depth, stored=is_lookup)
            if join == "," and self.slow_chance(0.12):
                alias, value = self.name("a"), self.value(values, "int").sql
                item = self.rng.choice(
                    [
                        f"unnest([{value}, 1]) {alias}(i)",
                        f"(SELECT k AS i FROM s WHERE s.i = {value}) {alias}",
                    ]
                )
                own = [Value(f"{alias}.i", "int")]
            elif not is_lookup and (self.chance(0.06) or self.awkward_chance(0.2)):
                other, more = self.item(0, stored=self.is_fast)
                kind = self.rng.choice(["JOIN", "LEFT JOIN", *OTHER_JOINS[:2] * self.is_awkward])
                item, own = f"({item} {kind} {other} ON {self.comparison(own, more, '=')})", own + more
            if join == ",":
                sql, joined = f"{sql}, {item}", []
            elif self.chance(0.5 if "USING" in sql else 0.04 if step else 0.15):
                self.is_fast &= sql.count(" JOIN ") == sql.count(" USING ")  # Or else `i` is ambiguous.
                sql += f" {join} {item} USING ({self.rng.choice(['i', 'i', 'i', 'i, k'])})"
                own = own + [Value("i", "int")] * self.slow_chance(0.5)
            elif not step and self.chance(0.03):
                sql += f" NATURAL {join} {item}"
                self.is_fast = False  # It may pair unlike types.
            else:
                on = [self.comparison(joined, own, "=" if is_lookup or self.chance(0.8) else None)]
                while not is_lookup and self.chance(0.18):
                    on.append(self.condition(self.rng.choice([own, joined, joined + own]), 0))
                sql += f" {join} {item} ON {' AND '.join(on)}"
            if join not in ("SEMI JOIN", "ANTI JOIN"):
                values, joined = values + own, joined + own
        return sql, values

    def where(self, values, depth):
        terms = [self.condition(values, depth) for _ in range(self.rng.choice([1, 1, 1, 1, 1, 1, 2, 2, 3]))]
        return self.bracketed(" AND ".join(map(self.bracketed, terms)))

    def bracketed(self, sql):
        depth = self.rng.choice([0] * 12 + [1, 1, 3])
        return "(" * depth + sql + ")" * depth

    def condition(self, values, depth):
        value, kind = self.value(values), self.rng.uniform(0.8 * self.awkward_chance(0.2), 1)
        if kind < 0.34:
            return self.comparison(values, values, "=" if self.chance(0.4) else None)
        if kind < 0.44:
            return f"{value.sql} {self.rng.choice(['=', '<>', '<=', '>='])} {self.literal(value.family)}"
        if kind < 0.52:
            return f"{value.sql} IS {self.rng.choice(['', 'NOT ', 'NOT '])}NULL"
        if kind < 0.57:
            low, high = (self.value(values, value.family).sql for _ in range(2))
            return f"{value.sql} {'NOT ' * self.chance(0.2)}BETWEEN {low} AND {high}"
        if kind < 0.70:
            return f"({self.where(values, 0)} OR {self.condition(values, 0 if self.is_fast else depth - 1)})"
        if kind < 0.74 or depth < 1:
            return (
                f"NOT ({self.comparison(values, values)})"
                if self.chance(0.4)
                else self.comparison(values, values)
            )
        if kind < 0.78 and not self.is_fast:
            return f"{self.value(values, 'int').sql} <= {self.scalar(values)}"
        negation = "NOT " * self.chance(0.5)
        source, inner = self.source(depth - 1, stored=self.is_fast)
        tests = [self.comparison(values, inner, None if self.slow_chance(0.25) else "=")]
        tests += [
            self.condition(inner + values * self.slow_chance(0.5), 0 if self.is_fast else depth - 1)
        ] * self.chance(0.4)
        if kind < 0.89:
            return f"{negation}EXISTS (SELECT 1 FROM {source} WHERE {' AND '.join(tests)})"
        where = f" WHERE {' AND '.join(tests)}" if self.chance(0.4) else ""
        if self.slow_chance(0.15) or self.awkward_chance(0.4):
            row, members = (", ".join(self.value(side, "int").sql for _ in "ab") for side in (values, inner))
            return f"({row}) {negation}IN (SELECT {members} FROM {source}{where})"
        member = "DISTINCT " * self.chance(0.2) + self.value(inner, value.family).sql
        return f"{value.sql} {negation}IN (SELECT {member} FROM {source}{where})"

    def scalar(self, values):
        item, inner = self.item(0)
        return f"(SELECT count(*) FROM {item} WHERE {self.comparison(values, inner, '=')})"

    def comparison(self, lefts, rights, operator=None):
        if self.awkward_chance(0.35):
            return link(self, *self.rng.sample([lefts, rights], 2))
        operator = operator or self.rng.choice(["<", "<=", ">", ">=", "<>", "<>", "IS DISTINCT FROM"])
        families = {value.family for value in lefts} & {value.family for value in rights}
        family = "int" if self.chance(0.45) or not families else self.rng.choice(sorted(families))
        left, right = self.value(lefts, family), self.value(rights, family)
        if operator == "=":
            if self.chance(0.04):
                mine, theirs = self.value(lefts, "int"), self.value(rights, "int")
                return f"({left.sql}, {mine.sql}) = ({right.sql}, {theirs.sql})"
            digits = [value for value in rights if value.family == "digits"]
            right = digits[0] if digits and left.family == "int" and self.chance(0.3) else right
            operator = "IS NOT DISTINCT FROM" if self.chance(0.12) else "="
        return f"{self.bracketed(left.sql)} {operator} {self.bracketed(right.sql)}"

    def value(self, values, family=None):
        wanted = ("number", "int") if family == "number" else (family,)
        fitting = [value for value in values if family is None or value.family in wanted]
        if not fitting or self.slow_chance(0.03):
            self.is_fast = False
            return Value(self.literal(family or "int"), family or "int")
        value, other = self.rng.choice(fitting), self.rng.choice(fitting)
        if not self.chance(0.15):
            return value
        other = value if self.is_fast else other  # DISTINCT over an expression of two tables is slow.
        forms = ["coalesce({0}, {1})"] * (other.family == value.family)
        if value.family == "int":
            forms += [
                "({0} + 1)",
                "twice({0})" if self.chance(0.2) else "abs({0})",
                "CASE WHEN {0} > 1 THEN 1 END",
                "({0} % 2)",
            ]
            forms += ["({0} - {1})"] * 2 * (other.family == "int")
        elif value.family == "text":
            forms += ["lower({0})", "({0} || '')"]
        elif value.family == "moment":
            forms += ["{0}::DATE"]
        elif value.family == "pair" and family is None:
            return Value(f"{value.sql}.p", "int")
        return Value(self.rng.choice(forms or ["({0})"]).format(value.sql, other.sql), value.family)

    def literal(self, family):
        if family == "int" and self.chance(0.2):
            name = self.name("p")
            self.params[name] = self.rng.randrange(3)
            return f"${name} "
        return self.rng.choice(LITERALS.get(family, ["NULL"]))


def _families(columns, only_plain):
    return {
        column: "int" if column in ("i", "j", "k") else COLUMNS[column][1]
        for column in columns
        if column in PLAIN_COLUMNS or not only_plain
    }
