"""Integer arithmetic that cannot overflow, whatever the data."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

from sqlglot import exp

from cqest.sql import trees
from cqest.sql.trees import Tree

NARROW_CEILING = 1 << 62


def wide_ceiling(rows: int, widest: int) -> int:
    """So many weights add up to at most 38 digits."""
    return min((1 << 125) // max(1, rows), widest)


def coprime_moduli(most: int) -> Iterator[int]:
    """Their product exceeds `most`, and two residues multiply to at most 38 digits."""
    product, modulus = 1, NARROW_CEILING
    while product <= most:
        modulus -= 1
        if math.gcd(modulus, product) == 1:
            product *= modulus
            yield modulus


@dataclass(frozen=True)
class Weights:
    """Positive integers that saturate at `ceiling`, so that no statement can overflow.

    Sums and products never fall as their terms grow. So a result below the ceiling is exact.
    """

    type: exp.DataType
    ceiling: int

    def number(self, value: int) -> Tree:
        return trees.cast(exp.Literal.string(str(value)), self.type)

    def capped(self, value: Tree, most: int | None = None) -> Tree:
        ceiling = self.ceiling if most is None else min(most, self.ceiling)
        return trees.cast(trees.call("least", value, self.number(ceiling)), self.type)

    def product(self, factors: Sequence[Tree]) -> Tree:
        """The test in floats may be a few roundings off, and the type has room for twice the ceiling."""
        if len(factors) < 2:
            return factors[0] if factors else self.number(1)
        real = exp.DataType(this=exp.DType.DOUBLE)
        rough, exact = trees.cast(factors[0], real), factors[0]
        for factor in factors[1:]:
            rough = trees.binary(rough, exp.Mul, trees.cast(factor, real))
            exact = trees.binary(exact, exp.Mul, factor)
        ceiling = self.number(self.ceiling)
        return trees.case(trees.binary(rough, exp.LT, trees.cast(ceiling, real)), exact, ceiling)


class Residues(Weights):
    """Weights modulo `ceiling`, in the wide type."""

    def capped(self, value: Tree, most: int | None = None) -> Tree:
        return trees.binary(value, exp.Mod, self.number(self.ceiling))

    def product(self, factors: Sequence[Tree]) -> Tree:
        return reduce(
            lambda left, right: self.capped(trees.binary(left, exp.Mul, right)), factors, self.number(1)
        )
