"""This module defines `linprog` and `milp`, with the arguments and the results of SciPy's."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from polysa_jax.adapters import tolerance
from polysa_jax.adapters.options import limits_of
from polysa_jax.model.errors import InputError, require_extra

_METHODS = ("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex")


@functools.cache
def _modules() -> tuple[Any, Any, type[Warning]]:
    """Import what needs SciPy on first use, since that takes longer than importing this whole package."""
    warning = require_extra("scipy.optimize", "scipy").OptimizeWarning
    from polysa_jax.adapters import scipy_arguments, scipy_results

    return scipy_arguments, scipy_results, warning


def linprog(
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "highs",
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> Any:
    """Minimise `c @ x` with `A_ub @ x <= b_ub` and `A_eq @ x == b_eq`, as `scipy.optimize.linprog` does.

    Any array may have a leading batch axis, and the fields of the result then have one too. A problem that has no exact
    solution, but has one to within 1e-7, is answered with its constraints eased, and the message says so.

    Args:
        c: The costs, with the shape `[n]` or `[B,n]`.
        A_ub: The matrix of the inequalities, dense or sparse. A batch has the shape `[B,m,n]`.
        b_ub: Their right-hand sides, with the shape `[m]` or `[B,m]`.
        A_eq: The matrix of the equalities, in the same forms.
        b_eq: Their right-hand sides.
        bounds: One pair of a lower and an upper bound, a pair for each variable, or an array of the shape `[B,n,2]`.
            None leaves a side open. By default, no variable is negative.
        method: Any of SciPy's names. They all use the same solver, but as in SciPy, only `"highs"` takes integers.
        callback: It must be None, as for SciPy's default method.
        options: `time_limit` is the seconds for everything, and `primal_feasibility_tolerance` replaces the 1e-7.
            The other options of HiGHS have no effect, and any further one gives a warning.
        x0: It has no effect, and gives a warning.
        integrality: For each variable, 0 if it is real and 1 if it is whole. With 2 or 3, it may also be 0.

    Returns:
        SciPy's `OptimizeResult`, with its status codes, slacks and marginals. In a batch, NaN stands for None. Pivots
            and nodes are not counted, so `nit` and `mip_node_count` are 0. With integers, the marginals are NaN.

    Raises:
        InputError: If the shapes do not fit, or if a number is not finite. This is a `ValueError`.
        TypeError: If an array does not hold numbers.

    Examples:
        >>> ps.linprog([-3, -4], A_ub=[[2, 1], [1, 3]], b_ub=[10, 15]).x.round(6)
        array([3., 4.])
        >>> ps.linprog([-3, -4], A_ub=[[2, 1], [1, 3]], b_ub=[[10, 15], [20, 15]]).fun.round(6)
        array([-25., -35.])
    """
    arguments, results, warning = _modules()
    if method.lower() not in _METHODS:
        raise InputError(f"Unknown solver {method!r}: choose from {', '.join(_METHODS)}")
    if callback is not None:
        raise NotImplementedError("linprog takes no callback, since it has no iterations to report")
    if x0 is not None:
        warnings.warn("x0 has no effect here", warning, 2)
    if integrality is not None and method.lower() != "highs" and np.any(integrality):
        warnings.warn("As in SciPy, only method='highs' takes integers, so `integrality` is ignored", warning, 2)
        integrality = None
    programs, is_batch = arguments.of_linprog(c, A_ub, b_ub, A_eq, b_eq, bounds, integrality)
    time_limit, allowed = limits_of(options, warning)
    return results.of_linprog(programs, tolerance.solve(programs, time_limit, allowed), is_batch, allowed)


def milp(
    c: Any,
    *,
    integrality: Any = None,
    bounds: Any = None,
    constraints: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Minimise `c @ x` with `lb <= A @ x <= ub` and some whole variables, as `scipy.optimize.milp` does.

    Batches and rounded data are treated as in `linprog`. The optimum is proved, so no gap is left.

    Args:
        c: The costs, with the shape `[n]` or `[B,n]`.
        integrality: For each variable, 0 if it is real and 1 if it is whole. With 2 or 3, it may also be 0.
        bounds: A `scipy.optimize.Bounds`, or a pair `(lb, ub)`. By default, no variable is negative.
        constraints: A `scipy.optimize.LinearConstraint`, a tuple `(A, lb, ub)`, or a list of those. Only the arrays
            of a tuple can have a batch axis.
        options: As for `linprog`.

    Returns:
        SciPy's `OptimizeResult`. After a time limit, it has the best solution so far and a proved `mip_dual_bound`.

    Raises:
        InputError: If the shapes do not fit, or if a number is not finite. This is a `ValueError`.

    Examples:
        >>> ps.milp([-5, -4], integrality=1, constraints=([[6, 4]], -np.inf, [[10], [23]])).x
        array([[1., 1.],
               [1., 4.]])
    """
    arguments, results, _ = _modules()
    programs, is_batch = arguments.of_milp(c, integrality, bounds, constraints)
    time_limit, allowed = limits_of(options, RuntimeWarning)
    return results.of_milp(tolerance.solve(programs, time_limit, allowed), is_batch, allowed)
