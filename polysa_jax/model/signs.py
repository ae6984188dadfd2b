"""A relation is the set of signs that it allows `left - right`, as a bit mask.

Negation is then a complement, and knowing two relations at once an intersection.
"""

from __future__ import annotations

from polysa_jax.model.numbers import Rational

LT, EQ, GT = 1, 2, 4
LE, NE, GE, ANY = LT | EQ, LT | GT, EQ | GT, LT | EQ | GT

SYMBOL = {LT: "<", LE: "<=", EQ: "=", NE: "!=", GE: ">=", GT: ">"}


def sign_of(value: Rational) -> int:
    return LT if value < 0 else GT if value else EQ


def mirrored(signs: int) -> int:
    """Return the relation after both sides are negated."""
    return (signs & EQ) | (GT if signs & LT else 0) | (LT if signs & GT else 0)
