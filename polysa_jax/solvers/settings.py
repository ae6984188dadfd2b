"""This module holds the settings of one run."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass, field, replace
from typing import Any

from polysa_jax.exact.incumbent import Listener
from polysa_jax.exact.optimum import WarmStart
from polysa_jax.methods import DEFAULT_RESTARTS, MAX_RESTARTS, Auto, Method, method_from
from polysa_jax.model.arrays import require_concrete, seed_from
from polysa_jax.model.budget import Budget
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.native.library import BACKENDS

PRECISIONS = ("float64", "float32")
CHECKS = ("device", "host")
AUDIT_WARNING = (
    "the host's audit rejected an answer that the back end's checker had accepted, so this call checks every answer "
    "on the host. The device or its compiler may be faulty: pass check='host' from now on, and please report this"
)


@dataclass(frozen=True)
class Settings:
    """`Settings` holds everything about a run but its problems."""

    method: Method = field(default_factory=Auto)
    restarts: int = DEFAULT_RESTARTS
    seed: int = 0
    budget: Budget = field(default_factory=Budget)
    precision: str = "float64"
    device: str | None = None
    effort: float = math.inf
    """One problem may take this much work before it must let the others go first."""
    check: str = "device"
    backend: str | None = None
    """This names the back end for `auto`. With None, the device decides."""
    workers: int | None = None
    """The native kernel has so many threads. With None, it has one for each core."""
    alone: bool = False
    """This says that there is one problem, and that its exact evidence is wanted at once."""
    chunk_size: int | None = None
    distrust: threading.Event = field(default_factory=threading.Event)
    """This is set when the audit rejects an answer of a back end."""
    warm_start: WarmStart | None = None
    """Only a public call on one problem may set this; see `highs_start.advised`."""
    listener: Listener | None = None
    """This is told how one problem's minimum over disjunctions improves."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle what a result needs to work out exact answers later, without what belongs to the finished run."""
        check = "host" if self.checks_on_host else self.check
        kept = self.method, self.restarts, self.seed, self.budget, self.precision, self.device, self.effort, check
        return Settings, (*kept, self.backend)

    @property
    def checks_on_host(self) -> bool:
        """Say whether the host checks every answer, because it was asked to or because an audit has failed."""
        return self.check == "host" or self.distrust.is_set()

    @classmethod
    def of(
        cls,
        method: str | Method = "auto",
        restarts: int = DEFAULT_RESTARTS,
        seed: Any = 0,
        time_limit: float | None = None,
        precision: str = "float64",
        device: str | None = None,
        check: str = "device",
        backend: str | None = None,
    ) -> Settings:
        """Make settings from a public function's arguments. Raise InputError for one that cannot be used."""
        require_concrete("restarts or time_limit", (restarts, time_limit))
        if check not in CHECKS:
            raise InputError(f"unknown check {check!r}: choose from {', '.join(CHECKS)}")
        if precision not in PRECISIONS:
            raise InputError(f"unknown precision {precision!r}: choose from {', '.join(PRECISIONS)}")
        if backend is not None and backend not in BACKENDS:
            raise InputError(f"unknown backend {backend!r}: choose from {', '.join(BACKENDS)}")
        if backend == "native" and str(device or "cpu").partition(":")[0] != "cpu":
            raise InputError(f"the native back end runs on the CPU, and not on {device!r}: use backend='xla' there")
        if device not in (None, "cpu"):
            from polysa_jax.xla.devices import devices

            devices(device)  # a small problem would never notice that the device is missing
        restarts, seed = whole_number("restarts", restarts, 1, MAX_RESTARTS), seed_from(seed, 2**64 - 1)
        return cls(
            method_from(method), restarts, seed, Budget(time_limit), precision, device, check=check, backend=backend
        )


def complete(settings: Settings) -> Settings:
    """Return the settings for the steps of a query that need a complete method."""
    return replace(settings, method=Auto(), precision="float64", effort=float("inf"))


def for_one_problem(settings: Settings) -> Settings:
    """Return the settings for one problem. The host checks its evidence in rationals, so no audit is needed."""
    return replace(settings, check="host", alone=True)


def afresh(settings: Settings) -> Settings:
    """Return the settings with the whole time limit again, for an exact result that is asked for later."""
    return replace(settings, budget=Budget(settings.budget.time_limit))
