"""Writes a generated query another way: its quoting, case, comments, white space and operators."""

import random
from itertools import pairwise

import duckdb
from duckdb import token_type

SYNONYMS = {
    ("<>",): ["!="],
    ("=",): ["=="],
    ("IS", "NULL"): ["ISNULL"],
    ("IS", "NOT", "NULL"): ["NOTNULL", "NOT NULL"],
    ("LEFT", "JOIN"): ["LEFT OUTER JOIN"],
    ("FULL", "JOIN"): ["FULL OUTER JOIN"],
    ("UNION", "SELECT"): ["UNION DISTINCT SELECT"],
    ("count", "(", "*", ")"): ["count()", "count_star()", "count(1)", "main.count(*)"],
    ("NOT", "IN", "(", "SELECT"): ["<> ALL (SELECT"],
    ("IN", "(", "SELECT"): ["= ANY (SELECT"],
    ("::", "DATE"): ["::date", '::"date"'],
}
PLAIN_GAPS = ["\n", "\t ", "\r\n", "/**/", " /* ' \" ? ) /* FROM */ ; */ ", " -- it's `x`, (\n"]
# DuckDB misses invisible spaces after a comment that holds a quote.
INVISIBLE_GAPS = ["\u00a0", " \u200b", "\ufeff", "\u2003", "\n", " /* FROM ( */ "]
SPECIAL_CALLS = ("coalesce", "nullif")


def respelled(sql, seed):
    """Half of the texts keep to what sqlglot reads as written."""
    rng = random.Random(f"spelling {seed}")
    rate, exotic = rng.choice([0, 0.05, 0.2, 0.5]), rng.random() < 0.5
    gaps, quotes = (INVISIBLE_GAPS, '"`') if exotic else (PLAIN_GAPS, '"')
    data, starts = sql.encode(), duckdb.tokenize(sql)
    ends = pairwise([*(start for start, _ in starts), len(data)])
    written = [data[start:end].decode() for start, end in ends]
    words = [text.strip() for text in written]
    pieces, at = [], 0
    while at < len(words):
        word, length = words[at], 1
        if "$" in words[max(0, at - 1) : at + 1]:
            pieces.append(written[at])
            at += 1
            continue
        synonyms = [key for key in SYNONYMS if tuple(words[at : at + len(key)]) == key]
        if synonyms and words[at - 1] != "NOT" and rng.random() < rate:
            word, length = f" {rng.choice(SYNONYMS[synonyms[0]])} ", len(synonyms[0])
        elif starts[at][1] in (token_type.identifier, token_type.keyword) and rng.random() < rate:
            if "COLUMNS" not in words:  # Its pattern heeds the case of an alias.
                word = "".join(rng.choice([c.upper(), c.lower()]) if c.isascii() else c for c in word)
            if starts[at][1] == token_type.identifier and word.lower() not in SPECIAL_CALLS:
                word = (quote := rng.choice(quotes)) + word.strip('"') + quote
        has_gap = written[at + length - 1] != words[at + length - 1]
        pieces.append(word + (rng.choice(gaps) if has_gap and rng.random() < rate else " " * has_gap))
        at += length
    before, after = rng.choice([("", ""), ("", ";"), ("-- SELECT\n", " -- ;"), ("\ufeff" * exotic, ";;\n")])
    return before + "".join(pieces) + after
