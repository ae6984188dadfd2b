"""The box that the papers' methods start from."""

from __future__ import annotations

import math

import numpy as np

from polysa_jax.model.errors import InputError
from polysa_jax.model.numbers import ONE
from polysa_jax.model.system import System
from polysa_jax.solvers.device.packing import approximate
from polysa_jax.solvers.methods import Settings
from polysa_jax.solvers.outcome import Outcome
from polysa_jax.solvers.queries.optimum import Optimizer, OptimumStatus

OPEN_VARIABLE = "give it bounds, or use method='auto', which needs none"


def enclosing_box(system: System, settings: Settings) -> tuple[np.ndarray, np.ndarray] | Outcome:
    """Declared bounds, and implied ones where those are missing; or the answer, if looking for them finds it.

    Raises InputError, naming a variable that is unbounded.
    """
    optimizer, ends = None, np.empty((2, len(system.variables)))
    for column, variable in enumerate(system.variables):
        for side, (declared, sign) in enumerate(((variable.lower, ONE), (variable.upper, -ONE))):
            if declared is not None:
                ends[side, column] = approximate(declared)
                continue
            optimizer = optimizer or Optimizer(system, settings)
            found = optimizer.minimize(((column, sign),))
            if found.status == OptimumStatus.UNBOUNDED:
                direction = "above" if side else "below"
                raise InputError(
                    f"{variable.name} is unbounded {direction}, and {settings.method.name} needs a box: {OPEN_VARIABLE}"
                )
            if found.status in (OptimumStatus.INFEASIBLE, OptimumStatus.UNKNOWN):
                return Outcome(proof=found.proof, reason=found.reason)
            ends[side, column] = math.nextafter(approximate(sign * found.value), math.inf if side else -math.inf)
    return ends[0], ends[1]
