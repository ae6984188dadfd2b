"""This module turns constraints into numbers, which are 1 where they hold and 0 elsewhere."""

from __future__ import annotations

from typing import Any

from polysa_jax.model.expression_arrays import elementwise
from polysa_jax.model.expressions import Linear
from polysa_jax.model.formulas import Formula
from polysa_jax.model.piecewise import choice


def _count(formula: Formula) -> Linear:
    return choice(formula, 1, 0) if (number := formula.indicator) is None else number


def _as_number(formula: Formula) -> Any:
    return _count(formula) if formula.entry_shape == () else elementwise(_count, formula.entrywise())


def install() -> None:
    """Give formulas their arithmetic. That needs the piecewise terms, which are built on top of them."""
    Formula.as_number = _as_number
