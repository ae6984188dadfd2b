"""This module evaluates expressions and formulas in floats at many points at once, in NumPy or JAX.

A table has a column for each variable and each entry of a parameter, and any leading axes.
"""

from __future__ import annotations

import functools
import graphlib
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.arrays import Array
from polysa_jax.model.expressions import Linear, linear_form
from polysa_jax.model.formulas import And, AtomicFormula, Formula, Not, subformulas
from polysa_jax.model.numbers import is_float, to_float
from polysa_jax.model.terms import CHOSEN, LARGEST, PRODUCT, QUOTIENT, Term

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_ROUNDINGS = 16
"""A condition's two sides count as equal within so many roundings, since a vertex that near a jump lies on it."""
_CELLS_AT_ONCE = 1 << 18
"""The host's temporary arrays have about this many cells, so that they stay in the cache."""


class Sums(NamedTuple):
    """`Sums` holds linear expressions as arrays. Each is padded to the longest with a column that it has already."""

    columns: Int[np.ndarray, "sums terms"]
    rates: Float[np.ndarray, "sums terms"]
    constants: Float[np.ndarray, " sums"]

    @classmethod
    def of(cls, expressions: Sequence[Linear], columns: Mapping[str, int]) -> Sums:
        terms = [[(columns[one.name], to_float(rate)) for one, rate in own.terms.items()] for own in expressions]
        width = max(map(len, terms), default=0)
        padded = [[*own, *[(own[0][0] if own else -1, 0)] * (width - len(own))] for own in terms]
        pairs = np.array(padded, float).reshape(len(terms), width, 2)
        return cls(
            pairs[..., 0].astype(np.int32), pairs[..., 1], np.array([to_float(one.constant) for one in expressions])
        )

    def at(self, table: Float[Array, "*B columns"], xp: Any) -> Float[Array, "*B sums"]:
        terms = xp.where(self.columns < 0, 0, table[..., self.columns]) * self.rates.astype(table.dtype)
        return terms.sum(-1) + self.constants.astype(table.dtype)

    def sizes_at(self, sizes: Float[Array, "*B columns"], xp: Any) -> Float[Array, "*B sums"]:
        """Return each sum of the terms' magnitudes, to which the sum's rounding error is proportional.

        Any number may have underflowed, so none counts as smaller than one whose rounding error is that large.
        """
        least = float(xp.finfo(sizes.dtype).tiny / xp.finfo(sizes.dtype).eps)
        return Sums(self.columns, abs(self.rates) + least, abs(self.constants) + least).at(sizes + least, xp)


def _comparisons(formulas: Iterable[Formula]) -> list[AtomicFormula]:
    return [node for node in subformulas(formulas) if isinstance(node, AtomicFormula)]


def _differences(comparisons: Iterable[AtomicFormula]) -> list[Linear]:
    return [cast(Linear, linear_form(comparison.difference)) for comparison in comparisons]


def keeps_its_sign(difference: Linear) -> bool:
    """Say whether it compares a parameter with another or with a float, so that rounding cannot change its sign."""
    rates = [rate for rate in difference.terms.values() if rate]
    if any(rate and one.parameter is None for one, rate in difference.terms.items()) or any(abs(r) != 1 for r in rates):
        return False
    return is_float(difference.constant) and len(rates) + bool(difference.constant) <= 2


def _layers(expressions: Iterable[Linear]) -> Iterator[list[Term]]:
    """Yield the expressions' terms in layers of one kind, each after the terms inside it.

    `Term.depth` cannot order them, since a `!=` in a condition may hide terms that it does not count.
    """

    def terms_of(listed: Iterable[Linear]) -> list[Term]:
        return [one.term for own in listed for one in own.terms if one.term is not None]

    inner: dict[Term, list[Term]] = {}
    stack = terms_of(expressions)
    while stack:
        if (term := stack.pop()) not in inner:
            inner[term] = terms_of([*term.values, *_differences(_comparisons(term.conditions))])
            stack += inner[term]
    order = graphlib.TopologicalSorter(inner)
    order.prepare()
    while order.is_active():
        order.done(*(ready := sorted(order.get_ready(), key=lambda term: term.kind)))
        yield from (list(alike) for _, alike in itertools.groupby(ready, lambda term: term.kind))


def _truths(formulas: Sequence[Formula], of_comparison: Callable[[AtomicFormula], tuple[Any, Any]]) -> list[Any]:
    """Say whether each formula may hold, given whether each comparison may hold and whether it may fail."""
    known: dict[int, tuple[Any, Any]] = {}
    for node in subformulas(formulas):
        parts = [known[id(part)] for part in node.parts]
        if isinstance(node, AtomicFormula):
            known[id(node)] = of_comparison(node)
        elif isinstance(node, Not):
            known[id(node)] = parts[0][::-1]
        else:
            way = 1 if isinstance(node, And) else -1
            every = functools.reduce(lambda so_far, part: so_far & part[::way][0], parts, np.True_)
            some = functools.reduce(lambda so_far, part: so_far | part[::way][1], parts, np.False_)
            known[id(node)] = (every, some) if way > 0 else (some, every)
    return [known[id(formula)][0] for formula in formulas]


def allows(relations: Int[np.ndarray, " count"], below: Any, equal: Any, above: Any) -> Bool[Array, "*B count"]:
    """Say whether each relation admits one of the signs that its difference may have."""
    allowed = [relations & sign != 0 for sign in (signs.LT, signs.EQ, signs.GT)]
    return (below & allowed[0]) | (equal & allowed[1]) | (above & allowed[2])


class _TermLayer:
    """A `_TermLayer` evaluates terms of one kind, none of which is inside another."""

    def __init__(self, terms: Sequence[Term], columns: Mapping[str, int]) -> None:
        self.terms, self.kind, self.width = terms, terms[0].kind, max(len(term.values) for term in terms)
        values = [term.values[min(at, len(term.values) - 1)] for term in terms for at in range(self.width)]
        self.conditions = [condition for term in terms for condition in term.conditions]
        tested = _comparisons(self.conditions)
        differences = _differences(tested)
        self.values, self.tested = Sums.of(values, columns), Sums.of(differences, columns)
        self.is_rounded = ~np.array(list(map(keeps_its_sign, differences)), bool)
        self.places = {id(comparison): place for place, comparison in enumerate(tested)}
        self.relations = np.array([comparison.signs for comparison in tested], int)

    def at(self, table: Float[Array, "*B columns"], sizes: Array, xp: Any) -> tuple[Float[Array, "*B terms"], Array]:
        """Return the terms' values and magnitudes. A term whose parts cancel keeps the magnitude of those parts."""
        shape, share = (*table.shape[:-1], len(self.terms), self.width), _ROUNDINGS * xp.finfo(table.dtype).eps
        values, own = self.values.at(table, xp).reshape(shape), self.values.sizes_at(sizes, xp).reshape(shape)
        if self.kind == PRODUCT:
            return values[..., 0] * values[..., 1], own[..., 0] * own[..., 1]
        if self.kind == QUOTIENT:
            quotient = values[..., 0] / values[..., 1]
            return quotient, (own[..., 0] + abs(quotient) * own[..., 1]) / abs(values[..., 1])
        if self.kind != CHOSEN:
            best = values.max(-1) if self.kind == LARGEST else values.min(-1)
            return best, xp.where(abs(values - best[..., None]) <= share * own, own, 0).max(-1)
        differences = self.tested.at(table, xp)
        noise = xp.where(self.is_rounded, share * self.tested.sizes_at(sizes, xp), 0)
        cases = differences < -noise, abs(differences) <= noise, differences > noise
        holds, fails = (allows(own, *cases) for own in (self.relations, signs.ANY ^ self.relations))
        truths = iter(
            _truths(self.conditions, lambda one: tuple(own[..., self.places[id(one)]] for own in (holds, fails)))
        )
        chosen, pairs = [], xp.stack([values, own])
        for place, term in enumerate(self.terms):
            pair = xp.full_like(pairs[..., 0, 0], np.nan)  # no condition holds at a point that is NaN
            for case in range(len(term.values)):
                pair = xp.where(next(truths), pairs[..., place, case], pair)
            chosen.append(pair)
        pairs = xp.stack(chosen, -1)
        return pairs[0], pairs[1]


class FloatValues:
    """`FloatValues` evaluates piecewise linear expressions on tables with the given columns."""

    def __init__(self, expressions: Sequence[Linear], columns: Mapping[str, int]) -> None:
        columns, width, self.layers = dict(columns), len(columns), []
        for alike in _layers(expressions):
            self.layers.append(layer := _TermLayer(alike, columns))
            columns.update({term.name: width + place for place, term in enumerate(layer.terms)})
            width += len(layer.terms)
        self.sums = Sums.of(expressions, columns)
        cells = [self.sums.rates.size, *(one.values.rates.size + one.tested.rates.size for one in self.layers)]
        self.rows_at_once = max(1, _CELLS_AT_ONCE // max(*cells, width, 1))

    @property
    def has_rounded_conditions(self) -> bool:
        """Say whether rounding may choose the wrong case of a term, which is an error of any size."""
        return any(layer.is_rounded.any() for layer in self.layers)

    def extended(self, table: Float[Array, "*B columns"], xp: Any) -> tuple[Float[Array, "*B more"], Array]:
        """Return the table with a further column for each term, and the magnitudes of all its columns."""
        sizes = abs(table)
        for layer in self.layers:
            values, own = layer.at(table, sizes, xp)
            table, sizes = xp.concatenate([table, values], -1), xp.concatenate([sizes, own], -1)
        return table, sizes

    def with_sizes(self, table: Float[Array, "*B columns"], xp: Any) -> tuple[Array, Array]:
        """Return the expressions' values, and the sums of the magnitudes of their terms at any depth."""
        table, sizes = self.extended(table, xp)
        return self.sums.at(table, xp), self.sums.sizes_at(sizes, xp)

    @np.errstate(all="ignore")
    def by_rows(self, work: Callable[[np.ndarray], np.ndarray], table: Float[np.ndarray, "B columns"]) -> np.ndarray:
        """Apply `work` to a table on the host, a few rows at a time."""
        starts = range(0, max(len(table), 1), self.rows_at_once)
        return np.concatenate([work(table[start : start + self.rows_at_once]) for start in starts])

    def at(self, table: Float[Array, "*B columns"], xp: Any = np) -> Float[Array, "*B expressions"]:
        if xp is not np:
            return self.sums.at(self.extended(table, xp)[0], xp)
        flat = table.reshape(math.prod(table.shape[:-1]), table.shape[-1])
        values = self.by_rows(lambda rows: self.sums.at(self.extended(rows, np)[0], np), flat)
        return values.reshape(*table.shape[:-1], len(self.sums.constants))


class FloatCheck:
    """A `FloatCheck` tests float points on the host against formulas as the user wrote them, up to rounding."""

    def __init__(self, formulas: Sequence[Formula], columns: Mapping[str, int]) -> None:
        tested = _comparisons(formulas)
        self.values = FloatValues(_differences(tested), columns)
        self.places = {id(comparison): place for place, comparison in enumerate(tested)}
        self.relations = np.array([comparison.signs for comparison in tested], int)
        self.alone = [self.places[id(one)] for one in formulas if isinstance(one, AtomicFormula)]
        self.compound = [one for one in formulas if not isinstance(one, AtomicFormula)]
        self.weights = abs(self.values.sums.rates).sum(1)

    def may_hold(self, table: Float[np.ndarray, "B columns"], nearness: float) -> Bool[np.ndarray, " B"]:
        """Say whether all formulas may hold, if each number may be off by `nearness` times its row's largest."""

        def check(rows: np.ndarray) -> np.ndarray:
            rows = self.values.extended(rows, np)[0]
            differences = self.values.sums.at(rows, np)
            doubt = nearness * abs(rows).max(1, keepdims=True, initial=0) * self.weights
            cases = differences <= doubt, abs(differences) <= doubt, differences >= -doubt
            holds, fails = (allows(own, *cases) for own in (self.relations, signs.ANY ^ self.relations))
            truths = _truths(self.compound, lambda one: (holds[:, at := self.places[id(one)]], fails[:, at]))
            return functools.reduce(np.logical_and, truths, holds[:, self.alone].all(1))

        return self.values.by_rows(check, table)
