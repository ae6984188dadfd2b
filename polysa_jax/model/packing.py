"""This module packs float arrays for the search, and ties them to the exact systems that they approximate."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model import signs
from polysa_jax.model.arrays import keeping_float64, namespace, on_device
from polysa_jax.model.batch import Batch
from polysa_jax.model.families import Family
from polysa_jax.model.numbers import ZERO, Rational, to_float
from polysa_jax.model.sizes import bucket, power_of_two_above
from polysa_jax.model.system import Row, System, Terms

if TYPE_CHECKING:
    from jaxtyping import UInt32

_MAX_TABLEAU = 1 << 20
"""The device's tableau is dense, so a larger problem is left to the sparse exact simplex."""
_MAX_LANE_ATOMS = 2048
"""The tree search logs a whole path at every step, so more atoms go to the search that learns clauses."""
_MAX_DISEQUATION_CELLS = 1 << 26
"""One problem's disequations may have this many coefficients, which take half a gibibyte in float64."""
_DENSE_TERMS, _DENSE_SHARE = 2.1, 0.25
"""Rows with fewer terms on average, or a smaller share of the variables, suit the search that learns clauses."""
_SHORT_UNITS = 10**7
"""With seven digits on either side of the point, no two decimals share a float."""


Corrections = tuple[tuple[str, tuple[int, ...], Rational], ...]
"""`Corrections` lists the entries that a batch holds only rounded, as the array's name, the place and the number."""


def _corrected(one: Batch, corrections: Corrections) -> Batch:
    """Return a batch of one problem with the exact numbers put in, in arrays of objects."""
    arrays = {name: getattr(one, name).astype(object) for name, _, _ in corrections}
    for name, place, number in corrections:
        arrays[name][0][place] = number
    return replace(one, **arrays)


class Layout(NamedTuple):
    """A `Layout` says which clauses become rows of `A`, which rows of `D`, and which are left to be checked exactly."""

    rows: Sequence[int]
    planes: Sequence[int]
    rest: Sequence[int]


def layout_of(system: System) -> Layout:
    if "layout" not in system.cache:
        rows, planes, rest = [], [], []
        for index, clause in enumerate(system.clauses):
            if not system.is_thin(clause):
                rows.append(index)
            elif len(clause) == 1 and isinstance(system.atoms[clause[0]], Row):
                planes.append(index)
            else:
                rest.append(index)
        system.cache["layout"] = Layout(rows, planes, rest)
    return system.cache["layout"]


def shape_of(system: System) -> tuple[int, int, int, int]:
    """Return the arrays' n, k, t and q. Systems that agree on these and on having integers are packed together."""
    rows, planes, _ = layout_of(system)
    t = max(map(len, map(system.clauses.__getitem__, rows)), default=1)
    return len(system.variables), bucket(len(rows)), max(t, 1), bucket(len(planes)) if planes else 0


def fits_floats(n: int, k: int, t: int) -> bool:
    return n > 0 and k * t * n <= _MAX_TABLEAU and (t == 1 or k * t <= _MAX_LANE_ATOMS)


def suits_floats(system: System) -> bool:
    """Say whether dense floats will beat the sparse exact searches, and leave evidence that floats can check."""
    n, k, t, q = shape_of(system)
    if not fits_floats(n, k, t) or q * n > _MAX_DISEQUATION_CELLS:
        return False
    if system.integers:  # where the structure is mostly Boolean, learning clauses pays more than bounding
        return sum(len(clause) > 1 for clause in system.clauses) <= len(system.integers) + len(system.pins) // 2
    if t == 1:
        return True
    rows = [system.row(atom) for index in layout_of(system).rows for atom in system.clauses[index]]
    boxed = all(v.lower is not None and v.upper is not None and not v.boolean for v in system.variables)
    dense = sum(len(row.terms) for row in rows) >= len(rows) * max(_DENSE_TERMS, _DENSE_SHARE * n)
    return boxed and dense and all(row.signs != signs.EQ for row in rows)


def approximate(value: Rational) -> float:
    """Return the nearest float, or NaN if none is near, so that the rounded checks accept nothing."""
    nearest = to_float(value)
    return nearest if math.isfinite(nearest) and (nearest or not value) else math.nan


def dense_row(row: Row, n: int) -> list[float]:
    """Return the row's n coefficients and then its bound, as floats."""
    entries = [0.0] * n + [approximate(row.bound)]
    for column, value in row.terms:
        entries[column] = approximate(value)
    return entries


def dense_costs(terms: Terms, n: int) -> list[float]:
    """Return an objective's n coefficients as floats."""
    return dense_row(Row(terms, ZERO, signs.LE), n)[:-1]


def is_short(value: Rational | None) -> bool:
    """Say whether the value is a decimal so short that its float stands for it exactly. None counts as short."""
    return value is None or (not _SHORT_UNITS % value.denominator and abs(value) < _SHORT_UNITS)


def _is_representable(system: System) -> bool:
    rows = [atom for atom in system.atoms if isinstance(atom, Row)]
    ends = [end for variable in system.variables for end in (variable.lower, variable.upper)]
    return all(map(is_short, (*ends, *(row.bound for row in rows), *(v for row in rows for _, v in row.terms))))


def _arrays(system: System) -> tuple[np.ndarray, ...]:
    if "arrays" not in system.cache:
        (n, k, t, q), layout = shape_of(system), layout_of(system)
        lower = np.array([-math.inf if v.lower is None else approximate(v.lower) for v in system.variables])
        upper = np.array([math.inf if v.upper is None else approximate(v.upper) for v in system.variables])
        for at in system.integers:  # a fraction must not pass for the whole number that it rounds to
            ends = (end for end in system.variables[at][1:3] if end is not None)
            if any(approximate(end).is_integer() and approximate(end) != end for end in ends):
                lower[at] = math.nan
        if (column := system.empty_column()) is not None:
            lower[column] = math.nan  # the two bounds may round to one float
        rows, planes, relations = np.zeros((k, t, n + 1)), np.zeros((q, n + 1)), np.zeros((k, t), np.int8)
        rows[: len(layout.rows), :, n], rows[len(layout.rows) :, :, n], planes[:, n] = -math.inf, math.inf, 1
        known = system.cache.get("dense rows", {})

        def entries(row: Row) -> Any:
            return known[id(row)] if id(row) in known else dense_row(row, n)

        places = [i * t + j for i, index in enumerate(layout.rows) for j in range(len(system.clauses[index]))]
        if atoms := [system.row(atom) for index in layout.rows for atom in system.clauses[index]]:
            rows.reshape(-1, n + 1)[places] = list(map(entries, atoms))
            relations.reshape(-1)[places] = [row.signs for row in atoms]
        for i, index in enumerate(layout.planes):
            planes[i] = entries(system.row(system.clauses[index][0]))
        system.cache["arrays"] = (
            *(lower, upper, rows[..., :n], rows[..., n], planes[:, :n], planes[:, n]),
            *(relations == signs.LT, relations == signs.EQ),
        )
    return system.cache["arrays"]


@dataclass(frozen=True)
class Packed:
    """`Packed` holds problems as floats. Every float of `batch` is the nearest one to its number in `system(i)`."""

    batch: Batch
    system: Callable[[int], System]
    layout: Callable[[int], Layout]
    has_rest: bool = False
    box: tuple[np.ndarray, np.ndarray] | None = None
    """The box has finite bounds that the constraints imply, for searches that need some."""
    representable: bool = False
    """If this is set, the floats are the data themselves, so floats can prove a tie."""
    salts: UInt32[np.ndarray, "B 2"] | None = None
    """The salts give each problem its own random choices in POLYSA's runs, where all would share the seed's."""
    corrections: Corrections = ()

    @classmethod
    def of_batch(cls, batch: Batch, corrections: Corrections = ()) -> Packed:
        layout = Layout(range(batch.A.shape[1]), (), ())
        last: dict[int, System] = {}

        def system(index: int) -> System:
            """Return one problem's system, and cache the last. Making an `lru_cache` costs as much as a small solve."""
            if (found := last.get(index)) is None:
                last.clear()
                found = last[index] = _corrected(batch[index : index + 1], corrections)[0].system
            return found

        return cls(batch, system, lambda _: layout, representable=not corrections, corrections=corrections)

    @property
    def is_of_batch(self) -> bool:
        """Say whether the systems were made from the arrays, and not the other way round."""
        return self.representable or bool(self.corrections)

    def exact_arrays(self) -> Batch:
        """Return the arrays with their corrections put in, for one problem that `is_of_batch`."""
        return _corrected(self.batch, self.corrections)

    @classmethod
    def of_systems(cls, systems: Sequence[System]) -> Packed:
        batch = Batch(*map(np.stack, zip(*map(_arrays, systems), strict=True)))
        if any(system.integers for system in systems):
            integer = np.array([[variable.integer for variable in system.variables] for system in systems])
            batch = replace(batch, integer=integer)
        has_rest = any(layout_of(system).rest for system in systems)
        return cls(batch, systems.__getitem__, lambda index: layout_of(systems[index]), has_rest)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the arrays or the systems, from which the functions that cannot be pickled are made again."""
        source = self.batch if self.is_of_batch else list(map(self.system, range(len(self))))
        return _repacked, (source, self.box, self.salts, self.corrections)

    def __len__(self) -> int:
        return len(self.batch)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Return n, k, t and q."""
        _, k, t, n = self.batch.A.shape
        return n, k, t, self.batch.D.shape[1]

    @property
    def is_boxed(self) -> bool:
        """Say whether the searches have finite bounds for every variable."""
        lower, upper = self.box or (self.batch.lower, self.batch.upper)
        with keeping_float64(lower, upper):
            return not any(namespace(bound).isinf(bound).any() for bound in (lower, upper))

    def part(self, span: slice) -> Packed:
        """Return a range of the problems. Their arrays stay where they are."""
        first, stop, _ = span.indices(len(self))
        return self if stop - first == len(self) else self._with(self.batch[span], np.arange(first, stop))

    def take(self, indices: np.ndarray) -> Packed:
        """Return the problems at these indices, on the host."""
        if not any(map(on_device, self.batch.arrays)):
            return self._with(self.batch[indices].on_host(), indices)
        # JAX compiles a gather for each length, so there are few of those.
        batch = self.batch[np.resize(indices, power_of_two_above(len(indices)))].on_host()[: len(indices)]
        return self.of_batch(batch)

    def repeated(self, count: int) -> Packed:
        """Repeat the first problem. Its arrays are shared even if `count` is 1, so one compiled program serves."""
        arrays: list[Any] = [
            None if one is None else np.broadcast_to(one[0], (count, *one.shape[1:])) for one in self.batch.arrays
        ]
        return self._with(Batch(*arrays), np.zeros(count, int))

    def closure(self) -> Packed:
        """Return these convex problems without their disequations, and with no row strict."""
        system = functools.lru_cache(1)(lambda index: self.system(index).closure())
        batch = replace(
            self.batch, D=np.zeros((len(self), 0, self.shape[0])), e=np.zeros((len(self), 0)), strict=None, powers=None
        )
        if self.corrections:
            return self.of_batch(batch, tuple(one for one in self.corrections if one[0] in ("A", "b")))
        return Packed(batch, system, lambda index: layout_of(system(index)), representable=self.representable)

    def _with(self, batch: Batch, indices: np.ndarray) -> Packed:
        return Packed(
            batch,
            lambda index: self.system(int(indices[index])),
            lambda index: self.layout(int(indices[index])),
            self.has_rest,
            self.box and (self.box[0][indices], self.box[1][indices]),
            self.representable,
            None if self.salts is None else self.salts[indices],
            self.corrections,
        )

    def are_representable(self) -> np.ndarray:
        """Say for each problem whether it is known to be `representable`."""
        if self.is_of_batch:
            return np.full(len(self), self.representable)
        return np.array([_is_representable(self.system(index)) for index in range(len(self))], bool)

    @property
    def searched(self) -> Batch:
        return self.batch if self.box is None else replace(self.batch, lower=self.box[0], upper=self.box[1])


def _repacked(source: Batch | list[System], box: Any, salts: Any, corrections: Corrections = ()) -> Packed:
    packed = Packed.of_batch(source, corrections) if isinstance(source, Batch) else Packed.of_systems(source)
    return replace(packed, box=box, salts=salts)


@dataclass(frozen=True)
class Drawn:
    """`Drawn` is a range of a family's problems. A back end draws them itself, and the host only those it looks at."""

    family: Family
    seed: int
    indices: range
    has_rest = False
    is_boxed = True
    salts = None

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """Return n, k, t and q."""
        return self.family.shape[:4]

    def part(self, span: slice) -> Drawn:
        return replace(self, indices=self.indices[span])

    def take(self, indices: np.ndarray) -> Packed:
        """Draw the problems at these places, on the host."""
        return Packed.of_batch(self.family.scattered([self.indices[i] for i in indices.tolist()], self.seed))


Source = Packed | Drawn
