"""The generator's other spellings of a join's condition: ORs, IN lists, shared elements and bands."""

SHARED_ELEMENTS = [
    "list_has_any({A}, {B})",
    "array_has_any({A}, {B})",
    "({A} && {B})",
    "list_contains({A}, {b})",
    "({b} IN {A})",
    "{b} = ANY ({A})",
    "{b} IN (SELECT unnest({A}))",
    "{b} IN (SELECT e FROM unnest({A}) u(e))",
    "EXISTS (SELECT 1 FROM unnest({A}) u(e) WHERE e = {b})",
    "EXISTS (SELECT 1 FROM unnest({A}) u(e), unnest({B}) w(g) WHERE u.e = g)",
    "EXISTS (SELECT * FROM unnest({A}) u(e) JOIN unnest({B}) w(g) ON w.g = e)",
    "EXISTS (SELECT 1 FROM unnest({A}) u(e) WHERE e IN (SELECT unnest({B})))",
    "len(list_intersect({A}, {B})) > 0",
    "list_has_any({A}, {B}) = true",
]
BANDS = {
    "number": [
        "{a} - {b} <= 1",
        "abs({a} - {b}) < 1.5",
        "{a} - {b} BETWEEN -1 AND 0.1",
        "{a} - {b} = 1",
        "{a} - {b} IN (0, 1)",
        "1 = @({a} - {b})",
        "(abs({a} - {b}) < 1 OR abs({c} - {d}) < 1)",
        "pow({a} - {b}, 2) + pow({c} - {d}, 2) <= 2",
    ],
    "moment": [
        "{a}::TIMESTAMP - {b}::TIMESTAMP <= INTERVAL 5 HOUR",
        "abs({a}::DATE - {b}::DATE) <= 1",
        "abs(epoch({a}) - epoch({b})) < 86400",
    ],
}
RANGES = ["{a} BETWEEN {b} AND {d}", "({a} <= {d} AND {b} <= {c})", "({a} <> {b} AND {c} <> {d})"]
RANGES += ["{a} NOT BETWEEN {b} AND {d}", "NOT ({a} > {d} OR {b} >= {c})", "(NOT {a} <> {b}) IS TRUE"]
RANGES += ["greatest({a}, {b}) <= least({c}, {d})", "least({c}, {d}) > greatest({a}, {b})"]
IN_LISTS = ["{a} IN ({b}, {d})", "{a} IN ({b}, {c}, {literal})", "{a} NOT IN ({b}, {d})"]


def link(generator, lefts, rights):
    """A condition between the values `lefts` and `rights`."""
    rng = generator.rng
    families = sorted({value.family for value in lefts} & {value.family for value in rights})
    family = rng.choice(families) if families and generator.chance(0.5) else "int"
    a, c, b, d = (generator.value(side, family).sql for side in (lefts, lefts, rights, rights))
    kind = rng.choice(["or", "or", "in", "elements", "elements", "band"])
    if kind == "or":
        other = rng.choice([generator.comparison(lefts, rights), f"{a} IS NULL", f"{c} = {d}"])
        return f"({generator.comparison(lefts, rights, '=')} OR {other})"
    forms = {
        "in": IN_LISTS,
        "elements": [f"NOT {form}" for form in SHARED_ELEMENTS[::3]] + SHARED_ELEMENTS * 2,
        "band": BANDS.get("number" if family == "int" else family, []) + RANGES,
    }
    lists = {"A": _list(generator, lefts, family, a), "B": _list(generator, rights, family, b)}
    return rng.choice(forms[kind]).format(a=a, b=b, c=c, d=d, literal=generator.literal(family), **lists)


def _list(generator, values, family, first):
    """One that may be empty or NULL, or repeat an element. It mostly reads the table of `first` alone."""
    beside = [value for value in values if value.sql.partition(".")[0] in first] or values
    stored = [value.sql for value in beside if value.family == "list" and family == "int"]
    second, key = generator.value(beside, family).sql, generator.value(beside, "int").sql
    written = [f"[{first}, {second}]", f"[{first}, {second}, {first}][:{key}]"]
    return generator.rng.choice(written + stored * 2)
