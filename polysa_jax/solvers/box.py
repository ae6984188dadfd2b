"""This module finds the box that the papers' methods start from."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from polysa_jax.exact.optimum import Optimizer, OptimumStatus
from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import ONE
from polysa_jax.model.packing import approximate
from polysa_jax.model.system import System
from polysa_jax.proof.outcome import Outcome
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.verifier import Verifier

OPEN_VARIABLE = "give it bounds, or use method='auto', which needs none"


class NoBox(InputError):
    """This error says that a variable is unbounded. `fact` says which, without the advice."""

    fact: str


def enclosing_box(
    system: System, settings: Settings, optimizer_for: Callable[[System], Optimizer]
) -> tuple[np.ndarray, np.ndarray] | Outcome:
    """Return the declared bounds, with implied ones for those missing; or an outcome, if seeking them finds one.

    Raise NoBox if a variable is unbounded.
    """
    optimizer, ends = None, np.empty((2, len(system.variables)))
    for column, variable in enumerate(system.variables):
        for side, (declared, sign) in enumerate(((variable.lower, ONE), (variable.upper, -ONE))):
            if declared is not None:
                ends[side, column] = approximate(declared)
                continue
            optimizer = optimizer or optimizer_for(system)
            found = optimizer.minimize(((column, sign),))
            if found.status == OptimumStatus.UNBOUNDED:
                fact = f"{variable.name} is unbounded {'above' if side else 'below'}"
                error = NoBox(f"{fact}, and {settings.method.name} needs a box: {OPEN_VARIABLE}")
                error.fact = fact
                raise error
            if found.status in (OptimumStatus.INFEASIBLE, OptimumStatus.UNKNOWN):
                return (
                    Outcome(proof=found.proof, reason=found.reason)
                    if found.proof or found.reason
                    else optimizer.outcome()
                )
            ends[side, column] = math.nextafter(approximate(sign * found.value), math.inf if side else -math.inf)
    return ends[0], ends[1]


def with_boxes(verifier: Verifier, optimizer_for: Callable[[System], Optimizer]) -> Verifier:
    """Return a verifier whose problems have the bounds that their constraints imply in place of missing ones."""
    batch = verifier.packed.batch
    unbounded = np.flatnonzero((np.isinf(batch.lower) | np.isinf(batch.upper)).any(1))
    lower, upper = batch.lower.copy(), batch.upper.copy()
    for index in unbounded.tolist():
        verifier.settings.budget.tick()
        try:
            box = enclosing_box(verifier.packed.system(index), verifier.settings, optimizer_for)
        except InputError as error:
            verifier.verdicts.give_up(index, error.cause)
            continue
        if isinstance(box, Outcome):
            verifier.record_exact(index, box)
        else:
            lower[index], upper[index] = box
    return Verifier(replace(verifier.packed, box=(lower, upper)), verifier.settings, verifier.verdicts)
