"""This module defines `Batch`, which holds many problems of one shape as arrays."""

from __future__ import annotations

import math
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.arrays import (
    Array,
    for_each,
    is_shared,
    keeping_float64,
    on_device,
    on_host,
    pytree,
    register_pytrees,
    require_concrete,
    taken,
)
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.costs import in_order_of
from polysa_jax.model.declarations import real
from polysa_jax.model.errors import InputError, integer_refusal
from polysa_jax.model.expressions import Linear, Variable, total
from polysa_jax.model.formulas import AtomicFormula, Formula, all_of, any_of
from polysa_jax.model.labels import broadcast_labels, labels_of
from polysa_jax.model.numbers import ONE, exact
from polysa_jax.model.problem import Problem
from polysa_jax.model.validation import Arguments, validated, variable_labels

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int

_variable_labels: weakref.WeakKeyDictionary[Batch, Any] = weakref.WeakKeyDictionary()
"""The pandas labels of a batch's variables are kept here, since a batch holds only the arrays that JAX sees."""


@pytree("lower", "upper", "A", "b", "D", "e", "strict", "equal", "powers", "integer", "alternative")
@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """A batch is many problems of one shape, held as arrays. Build one with `from_arrays`.

    There are B problems in n variables. Each has k rows of t atoms, and q disequations. A solution lies within the
    bounds, satisfies at least one atom `A x <= b` of every row, and has `D x != e`. `batch[i]` is one exact `Problem`,
    and a slice or a mask gives a smaller batch. A batch is a JAX pytree, so `jax.vmap(traced.solve)` takes one. It
    and its results are registered as such when a batch is first made after importing JAX, or when `traced` is imported.

    Attributes:
        lower: The lower bounds, with `-inf` for an open side.
        upper: The upper bounds, with `inf` for an open side.
        A: The coefficients of the atoms.
        b: The right-hand sides of the atoms. An atom with `-inf` is absent, and one with `inf` always holds.
        D: The coefficients of the disequations.
        e: The values that the disequations exclude.
        strict: Marks the atoms that have `<` in place of `<=`, or is None.
        equal: Marks the atoms that have `=` in place of `<=`, or is None.
        powers: Makes the disequations `D · x**powers != e`, or is None.
        integer: Marks the variables that take only whole values, or is None.
        alternative: Groups the atoms of each row into conjunctions, one of which must hold, or is None if each atom
            stands alone. The numbers run from 0 to t - 1, and -1 marks an atom that was left out.

    Examples:
        >>> plans = ps.Batch.from_arrays(lower=0, A=[[2, 1], [1, 3]], b=[[10, 15], [20, 15]])
        >>> plans
        Batch of 2 problems: n=2, k=2, t=1, q=0
        >>> plans[1].constraints[0]
        A[0]: 2*x1 + x2 <= 20
    """

    lower: Float[Array, "B n"]
    upper: Float[Array, "B n"]
    A: Float[Array, "B k t n"]
    b: Float[Array, "B k t"]
    D: Float[Array, "B q n"]
    e: Float[Array, "B q"]
    strict: Bool[Array, "B k t"] | None = None
    equal: Bool[Array, "B k t"] | None = None
    powers: Int[Array, "B q n"] | None = None
    integer: Bool[Array, "B n"] | None = None
    alternative: Int[Array, "B k t"] | None = None

    def __post_init__(self) -> None:
        register_pytrees()

    @classmethod
    def from_arrays(
        cls,
        lower: Any = None,
        upper: Any = None,
        A: Any = None,
        b: Any = None,
        D: Any = None,
        e: Any = None,
        *,
        present: Any = None,
        strict: Any = None,
        equal: Any = None,
        powers: Any = None,
        integer: Any = None,
        alternative: Any = None,
    ) -> Batch:
        """Build a batch from NumPy arrays, JAX arrays, nested lists or SciPy's sparse matrices, which become dense.

        Problems may share `A`, `b`, `D` or `e`. Give that array a leading axis of 1, or leave the axis out, and it is
        kept only once. NumPy arrays of float64 are used in place, so do not change them while the batch or its results
        are in use. JAX arrays stay on their device.

        Args:
            lower: The lower bounds, as a number or with the shape `[n]` or `[B,n]`. None or `-inf` leaves the side
                open, also as an entry of a list.
            upper: The upper bounds, in the same forms.
            A: The coefficients of the rows `A x <= b`, with the shape `[B,k,n]`. With the shape `[B,k,t,n]`, each row
                is a clause of t atoms, one of which must hold.
            b: The right-hand sides, with the shape `[B,k]` or `[B,k,t]`.
            D: The coefficients of the disequations `D x != e`, with the shape `[B,q,n]`.
            e: The values that they exclude, with the shape `[B,q]`.
            present: A mask shaped like `b`, which is False for atoms to leave out. A row without any atom is left out.
            strict: A mask shaped like `b`, which turns `<=` into `<`.
            equal: A mask shaped like `b`, which turns `<=` into `=`.
            powers: Whole numbers from 1 to 16, shaped like `D`, which make the disequations `D · x**powers != e`.
            integer: A mask with the shape `[n]` or `[B,n]`, which is True for variables that take only whole values.
            alternative: Whole numbers shaped like `b`. The atoms of a row that have the same number form one
                alternative, which holds if all of them do. The row holds if one of its alternatives does.

        Returns:
            The batch.

        Raises:
            InputError: If the shapes do not fit together, or if a value is NaN or cannot be held by a float64.
                Also if pandas' labels put the rows or the variables in different orders.

        Examples:
            >>> rng = np.random.default_rng(0)
            >>> ps.Batch.from_arrays(-1, 1, A=rng.normal(size=(1000, 10, 15)), b=rng.normal(size=(1000, 10)))
            Batch of 1,000 problems: n=15, k=10, t=1, q=0
            >>> A, b = [[[[1], [-1], [1]]]], [[[0, -2, 5]]]
            >>> ps.Batch.from_arrays(A=A, b=b, integer=[True], alternative=[0, 1, 1])[0]
            Problem with 1 variable and 1 constraint
              var x1 integer
              A[0]: x1 <= 0 or (-x1 <= -2 and x1 <= 5)
        """
        given = Arguments(lower, upper, A, b, D, e, present, strict, equal, powers, integer, alternative)
        with keeping_float64(*given):
            batch = cls(*validated(given))
        if (labels := variable_labels(given)) is not None:
            _variable_labels[batch] = labels
        return batch

    def costs_in_order(self, costs: Any) -> Any:
        """Return the costs in the order of the batch's variables, or raise InputError if pandas' labels conflict."""
        if self not in _variable_labels:
            names = [f"x{column + 1}" for column in range(self.lower.shape[1])] if labels_of(costs) else []
            return in_order_of(names, costs)
        broadcast_labels((_variable_labels[self],), labels_of(costs)[-1:])
        return costs

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle a shared array only once, and JAX's arrays as NumPy's, since JAX would round float64 on loading."""
        kept = [np.asarray(one) if on_device(one) else one for one in self.arrays]
        return _expanded, ([one[:1] if is_shared(one) else one for one in kept], list(map(_length_if_shared, kept)))

    def on_host(self) -> Batch:
        """Return the same problems in NumPy arrays of float64. Arrays that have that form already are not copied."""
        require_concrete("the batch", self)
        return Batch(*(None if array is None else on_host(array) for array in self.arrays))

    @property
    def arrays(self) -> tuple[Any, ...]:
        """Return all the fields, in order."""
        optional = self.strict, self.equal, self.powers, self.integer, self.alternative
        return self.lower, self.upper, self.A, self.b, self.D, self.e, *optional

    def __len__(self) -> int:
        return len(self.A)

    def __iter__(self) -> Iterator[Problem]:
        return (self[index] for index in range(len(self)))

    @overload
    def __getitem__(self, index: int) -> Problem: ...
    @overload
    def __getitem__(self, index: slice | np.ndarray) -> Batch: ...
    def __getitem__(self, index: Any) -> Problem | Batch:
        """Return one exact problem over the variables `x1` to `xn`, or for a slice or a mask a smaller batch."""
        if isinstance(index, int | np.integer):
            position = range(len(self))[index]
            return self[position : position + 1].on_host()._problem(0)
        with keeping_float64(*self.arrays):
            some = Batch(*(None if array is None else taken(array, index) for array in self.arrays))
        if self in _variable_labels:
            _variable_labels[some] = _variable_labels[self]
        return some

    def repeated(self, count: int) -> Batch:
        """Repeat a batch of one as `count` problems that share its arrays. A batch of that length stays as it is."""
        return Batch(*(None if array is None else for_each(array, count) for array in self.arrays))

    @property
    def branches(self) -> bool:
        """Say whether the problems need a tree search, because they have integers or rows of several atoms."""
        return self.b.shape[-1] > 1 or self.integer is not None

    @property
    def has_plain_clauses(self) -> bool:
        """Say whether the batch has neither integers nor conjunctions."""
        return self.integer is None and self.alternative is None

    def refuse_extensions(self, action: str) -> None:
        """Raise InputError if the batch has integers or conjunctions. `action` names what cannot take them."""
        if self.integer is not None and len(columns := np.flatnonzero(on_host(self.integer).any(0))):
            raise integer_refusal(action, f"x{columns[0] + 1}")
        if self.alternative is not None:
            raise InputError(f"{action} takes no batch with `alternative`: pass its problems as list(batch)")

    def rows_only(self) -> Batch:
        """Return the batch without its disequations."""
        return replace(self, D=self.D[:, :0], e=self.e[:, :0], powers=None)

    def _problem(self, i: int) -> Problem:
        """Return problem i in exact form.

        Without `alternative`, row `r` becomes clause `r` with its atoms in order. Float evidence counts on that.
        """
        bounds = zip(self.lower[i].tolist(), self.upper[i].tolist(), strict=True)
        variables = [real(f"x{column + 1}", *pair).variable for column, pair in enumerate(bounds)]
        if self.integer is not None:
            pairs = zip(variables, self.integer[i].tolist(), strict=True)
            variables = [variable._replace(integer=is_integer) for variable, is_integer in pairs]
        relations = np.full(self.b.shape[1:], signs.LE)
        for mask, relation in ((self.strict, signs.LT), (self.equal, signs.EQ)):
            if mask is not None:
                relations[mask[i]] = relation
        constraints = []
        for row, atoms in enumerate(zip(self.A[i].tolist(), self.b[i].tolist(), relations.tolist(), strict=True)):
            parts = [_comparison(variables, *atom) for atom in zip(*atoms, strict=True)]
            if self.alternative is None:
                parts = parts[: max((j + 1 for j, limit in enumerate(atoms[1]) if limit != -math.inf), default=1)]
            else:
                parts = _alternatives(parts, self.alternative[i, row].tolist())
            constraints.append(Constraint(any_of(parts), f"A[{row}]"))
        for row, (normal, offset) in enumerate(zip(self.D[i].tolist(), self.e[i].tolist(), strict=True)):
            formula = _comparison(variables, normal, offset, signs.NE)
            if self.powers is not None:
                terms = zip(normal, variables, self.powers[i, row].tolist(), strict=True)
                formula = total(value * Linear({variable: ONE}) ** power for value, variable, power in terms) != offset
            constraints.append(Constraint(formula, f"D[{row}]"))
        return Problem(constraints, variables)

    def __repr__(self) -> str:
        count, k, t, n = self.A.shape
        extras = {"integers": self.integer, "conjunctions": self.alternative}
        named = " and ".join(word for word, array in extras.items() if array is not None)
        return f"Batch of {count:,} problems{named and f' with {named}'}: n={n}, k={k}, t={t}, q={self.D.shape[1]}"


def _alternatives(atoms: list[Formula], numbers: list[int]) -> list[Formula]:
    """Group one row's atoms into conjunctions, in the order of their numbers.

    If all atoms were left out, they are returned ungrouped, and their infinite right-hand sides decide the row.
    """
    groups: dict[int, list[Formula]] = {}
    for atom, number in zip(atoms, numbers, strict=True):
        groups.setdefault(number, []).append(atom)
    return [all_of(groups[number]) for number in sorted(groups) if number >= 0] or atoms


def _length_if_shared(array: Any) -> int | None:
    return len(array) if is_shared(array) else None


def _expanded(arrays: list[Any], lengths: list[int | None]) -> Batch:
    pairs = zip(arrays, lengths, strict=True)
    return Batch(*(one if length is None else np.broadcast_to(one, (length, *one.shape[1:])) for one, length in pairs))


def _comparison(variables: list[Variable], coefficients: list[float], limit: float, relation: int) -> Formula:
    if math.isinf(limit):
        return AtomicFormula(Linear({}, -ONE if limit > 0 else ONE), signs.LE)
    terms = {variable: exact(value) for variable, value in zip(variables, coefficients, strict=True) if value}
    return AtomicFormula(Linear(terms, -exact(limit)), relation)
