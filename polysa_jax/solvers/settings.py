"""The settings of one run."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from polysa_jax.methods import Auto, Method, method_from
from polysa_jax.model.budget import Budget
from polysa_jax.model.errors import InputError, whole_number

PRECISIONS = ("float64", "float32")


@dataclass(frozen=True)
class Settings:
    """Everything about a run but its problems."""

    method: Method = field(default_factory=Auto)
    restarts: int = 16
    seed: int = 0
    budget: Budget = field(default_factory=Budget)
    precision: str = "float64"
    device: str | None = None
    effort: float = math.inf
    """Work that one problem may take before it must let the others go first."""

    @classmethod
    def of(
        cls,
        method: str | Method = "auto",
        restarts: int = 16,
        seed: int = 0,
        time_limit: float | None = None,
        precision: str = "float64",
        device: str | None = None,
    ) -> Settings:
        if precision not in PRECISIONS:
            raise InputError(f"unknown precision {precision!r}: choose from {', '.join(PRECISIONS)}")
        if device is not None:
            from polysa_jax.solvers.devices import devices

            devices(device)  # a small problem would never notice that the device is missing
        restarts, seed = whole_number("restarts", restarts, 1, 10**9), whole_number("seed", seed, 0, 2**64 - 1)
        return cls(method_from(method), restarts, seed, Budget(time_limit), precision, device)


def complete(settings: Settings) -> Settings:
    """The settings for the steps of a query that need a complete method."""
    return replace(settings, method=Auto(), precision="float64", effort=float("inf"))
