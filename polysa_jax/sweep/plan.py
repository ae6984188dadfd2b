"""What a sweep is to do: its grid of points, and the problems at each."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

from polysa_jax.methods import Method, describe
from polysa_jax.model.arrays import seed_from
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.families import Family, family
from polysa_jax.solvers.settings import Settings

MAX_POINTS = 10_000
GENERATOR = 1
"""The version of the random families: rows can be rebuilt only by the same one."""


@dataclass(frozen=True)
class GridPoint:
    family: Family
    method: Method
    restarts: int

    @property
    def columns(self) -> dict[str, Any]:
        return {**asdict(self.family), "method": describe(self.method), "restarts": self.restarts}


def _axis(name: str, values: Any) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    if not listed:
        raise InputError(f"{name} lists no values")
    return listed


@dataclass(frozen=True)
class Plan:
    """Every point has problems 0 to `count - 1` of its family, so methods are compared on the same ones."""

    points: tuple[GridPoint, ...]
    count: int
    seed: int
    precision: str

    @classmethod
    def of(
        cls, families: Any, changes: dict[str, Any], methods: Any, restarts: Any, count: int, seed: Any, precision: str
    ) -> Plan:
        if isinstance(families, tuple | list) and families and all(isinstance(part, int) for part in families):
            families = ",".join(map(str, families))
        varied = {name: _axis(name, values) for name, values in changes.items() if values is not None}
        axes = [_axis("family", families), _axis("method", methods), _axis("restarts", restarts), *varied.values()]
        if math.prod(map(len, axes)) > MAX_POINTS:
            raise InputError(f"the grid has {math.prod(map(len, axes)):,} points, past the limit of {MAX_POINTS:,}")
        points = []
        for base, method, runs, *values in itertools.product(*axes):
            settings = Settings.of(method, runs, seed, None, precision)
            changed = replace(family(base), **dict(zip(varied, values, strict=True)))
            points.append(GridPoint(changed, settings.method, settings.restarts))
        count, seed = whole_number("count", count, 0, 10**12 - 1), seed_from(seed, 2**63 - 1)
        return cls(tuple(dict.fromkeys(points)), count, seed, precision)

    @property
    def settings(self) -> dict[str, Any]:
        """All that the rows depend on."""
        fixed = {"count": self.count, "seed": self.seed, "precision": self.precision, "generator": GENERATOR}
        return {**fixed, "points": [point.columns for point in self.points]}
