"""This module reads the options that users pass to HiGHS through SciPy or cvxpy."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from polysa_jax.adapters import tolerance

_STEERING_OPTIONS = frozenset(
    {
        *("disp", "presolve", "maxiter", "node_limit", "mip_max_nodes", "mip_rel_gap", "dual_feasibility_tolerance"),
        *("ipm_optimality_tolerance", "simplex_dual_edge_weight_strategy"),
    }
)
"""These options steer HiGHS, or let it stop short of the optimum.

They are ignored, since a proved optimum serves whoever passes them.
"""


def limits_of(options: Mapping[str, Any] | None, warning: type[Warning]) -> tuple[float | None, float]:
    """Return the time limit and the tolerance. As in SciPy, an option that cannot be used gives a warning."""
    known: dict[str, Any] = {"time_limit": None, "primal_feasibility_tolerance": tolerance.TOLERANCE}
    for name, value in options.items() if options else ():
        if name in known and isinstance(value, numbers.Real) and 0 <= float(value) < np.inf:
            known[name] = float(value)
        elif name in known and value not in (None, np.inf):
            warnings.warn(f"The option {name} must be a number, 0 or more, so {value!r} is ignored", warning, 3)
        elif name not in known and name not in _STEERING_OPTIONS:
            warnings.warn(f"Unrecognized options detected: {{{name!r}}}. It is ignored", warning, 3)
    return known["time_limit"], known["primal_feasibility_tolerance"]
