"""This module converts one problem's constraints to the arguments of `Batch.from_arrays`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import And, AtomicFormula, Formula, Not
from polysa_jax.model.numbers import ONE, ZERO, Rational, is_float, to_float, to_fraction
from polysa_jax.model.system import Row, normalized

MAX_ATOMS = 100_000
"""The atoms are limited, since multiplying out an `and` of `or`s inside an `or` makes exponentially many."""
_MAX_ENTRIES = 1 << 28
"""This many float64s take 2 GiB. Every row is as long as the longest, so a small problem can ask for more."""

Alternatives = list[list[Row]]


def _conjuncts(formula: Formula) -> Iterator[tuple[Formula, bool]]:
    stack = [(formula, True)]
    while stack:
        node, holds = stack.pop()
        if isinstance(node, Not):
            stack.append((node.parts[0], not holds))
        elif not isinstance(node, AtomicFormula) and isinstance(node, And) == holds:
            stack += [(part, holds) for part in reversed(node.parts)]
        else:
            yield node, holds


def _alternatives(node: Formula, holds: bool, columns: Mapping[str, int]) -> Alternatives:
    """Return the disjunctive normal form of a formula, or of its negation."""
    if isinstance(node, Not):
        return _alternatives(node.parts[0], not holds, columns)
    if isinstance(node, AtomicFormula):
        if not isinstance(node.difference, Linear):
            raise InputError(f"arrays cannot hold the non-linear {shorten(repr(node))}")
        row = Row.of(node.difference, node.signs if holds else signs.ANY ^ node.signs, columns)
        sides = (signs.LT, signs.GT) if row.signs == signs.NE else (row.signs,)
        return [[row._replace(signs=side).upward()] for side in sides]
    found: Alternatives = [[]] if (is_conjunction := isinstance(node, And) == holds) else []
    atoms = 0
    for part in (_alternatives(one, holds, columns) for one in node.parts):
        own = sum(map(len, part))
        if (atoms := atoms * len(part) + own * len(found) if is_conjunction else atoms + own) > MAX_ATOMS:
            raise InputError(f"{shorten(repr(node))} has more than {MAX_ATOMS:,} atoms once it is multiplied out")
        found = [one + other for one, other in itertools.product(found, part)] if is_conjunction else found + part
    return found


def _for_floats(row: Row) -> Row:
    """Scale the row if that makes its numbers exact in floats, as in `3 x <= 1`, or brings them into float range."""
    numbers = [row.bound, *(rate for _, rate in row.terms)]
    if all(map(is_float, numbers)):
        return row
    scaled = normalized(row)
    is_whole = all(number.denominator == 1 for number in (scaled.bound, *(rate for _, rate in scaled.terms)))
    return scaled if is_whole or not all(0 < abs(to_float(one)) < math.inf for one in numbers if one) else row


def _rounded(value: Rational) -> float:
    if math.isinf(nearest := to_float(value)):
        raise InputError("a number lies beyond the range of floats: pass exact=True")
    return nearest


def _table(rows: Sequence[Sequence[Row]], width: int, n: int, is_exact: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the arrays `A` and `b` of these rows. Rows shorter than `width` are filled with absent atoms."""
    if len(rows) * width * n > _MAX_ENTRIES:
        raise InputError(f"the arrays would have {len(rows) * width * n:,} entries, past the limit of {_MAX_ENTRIES:,}")
    convert: Any = to_fraction if is_exact else _rounded
    A = np.full((len(rows), width, n), convert(ZERO), object if is_exact else np.float64)
    b = np.full(A.shape[:2], -math.inf, A.dtype)
    for place, atoms in enumerate(rows):
        for at, row in enumerate(atoms if is_exact else map(_for_floats, atoms)):
            b[place, at] = convert(row.bound)
            for column, rate in row.terms:
                A[place, at, column] = convert(rate)
    return A, b


def array_form(variables: Sequence[Variable], formulas: Sequence[Formula], is_exact: bool) -> dict[str, np.ndarray]:
    """Return the arguments of `Batch.from_arrays` for these formulas, which must have no piecewise terms."""
    columns, n = {variable.name: column for column, variable in enumerate(variables)}, len(variables)
    clauses: list[Alternatives] = []
    planes: list[list[Row]] = []
    for node, holds in (conjunct for formula in formulas for conjunct in _conjuncts(formula)):
        options = _alternatives(node, holds, columns)
        if isinstance(node, AtomicFormula) and len(options) == 2:
            planes.append(options[0])
        else:
            always, never = Row((), ZERO, signs.LE), Row((), -ONE, signs.LE)
            clauses.append([option or [always] for option in options] or [[never]])
    rows = [[atom for option in options for atom in option] for options in clauses]
    A, b = _table(rows, width := max(map(len, rows), default=1), n, is_exact)
    relations, numbers = np.zeros((2, *b.shape), np.int64)
    for place, options in enumerate(clauses):
        relations[place, : len(rows[place])] = [atom.signs for atom in rows[place]]
        numbers[place] = [at for at, option in enumerate(options) for _ in option] + [-1] * (width - len(rows[place]))
    by_atom = {"A": A, "b": b}
    by_atom |= {
        key: mask for key, sign in (("strict", signs.LT), ("equal", signs.EQ)) if (mask := relations == sign).any()
    }
    if any(len(option) > 1 for options in clauses for option in options):
        by_atom["alternative"] = numbers
    convert: Any = to_fraction if is_exact else _rounded
    arrays = {
        key: np.array([absent if one[side] is None else convert(one[side]) for one in variables], A.dtype)
        for key, side, absent in (("lower", 1, -math.inf), ("upper", 2, math.inf))
    }
    arrays |= {key: array[:, 0] if width == 1 else array[None] for key, array in by_atom.items()}
    if planes:
        arrays["D"], arrays["e"] = (array[:, 0] for array in _table(planes, 1, n, is_exact))
    if any(is_whole := [variable.integer or variable.boolean for variable in variables]):
        arrays["integer"] = np.array(is_whole)
    return arrays
