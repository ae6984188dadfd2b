"""This module returns answers as SciPy's `OptimizeResult`. What an answer lacks is None, or NaN in a batch."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from polysa_jax.adapters import tolerance
from polysa_jax.adapters.programs import OPTIMAL, InequalityForm
from polysa_jax.adapters.tolerance import Eased

_MESSAGES = (
    "Optimization terminated successfully.",
    "Time limit reached.",
    "The problem is infeasible.",
    "The problem is unbounded.",
    "The problem was not decided: {reason}.",
)
"""Each status has one message, which begins as SciPy's does. They begin as SciPy's do."""


def _same(array: np.ndarray) -> Any:
    return array


def _none(_: np.ndarray) -> None:
    return None


def _message(status: int, is_eased: bool, reason: str | None, allowed: float) -> str:
    text = _MESSAGES[status].format(reason=reason)
    return f"{text} {tolerance.message(allowed)}" if is_eased else text


def _gap(status: Any, value: Any, bound: Any) -> Any:
    with np.errstate(all="ignore"):
        return np.where(status == OPTIMAL, 0.0, np.abs(np.divide(value - bound, value)))


def of_milp(eased: Eased, is_batch: bool, allowed: float) -> OptimizeResult:
    status, value, bound, x, *_, reason = eased.answers
    if is_batch:
        texts = [[_message(code, flag, reason, allowed) for flag in (False, True)] for code in range(len(_MESSAGES))]
        messages, gap = np.array(texts, object)[status, eased.is_eased.astype(int)], _gap(status, value, bound)
        own = {"fun": value, "x": x, "mip_node_count": 0 * status, "mip_dual_bound": bound, "mip_gap": gap}
        return OptimizeResult(message=messages, success=status == OPTIMAL, status=status, **own)
    code, fun = status.item(), value.item()
    gap = 0.0 if code == OPTIMAL else float(_gap(code, fun, bound.item()))
    own = {"fun": fun, "x": x[0], "mip_node_count": 0, "mip_dual_bound": bound.item(), "mip_gap": gap}
    message = _message(code, eased.is_eased.item(), reason, allowed)
    return OptimizeResult(
        message=message, success=code == OPTIMAL, status=code, **(dict.fromkeys(own) if math.isnan(fun) else own)
    )


def of_linprog(programs: InequalityForm, eased: Eased, is_batch: bool, allowed: float) -> OptimizeResult:
    result, (status, _, _, x, y, reduced_costs, _) = of_milp(eased, is_batch, allowed), eased.answers
    shaped = _same if is_batch else _none if result["x"] is None else operator.itemgetter(0)
    if is_batch:
        y[status != OPTIMAL] = np.nan
    slacks, inequalities = programs.slacks(x), len(programs.equal) - np.count_nonzero(programs.equal)
    parts = {
        "ineqlin": (slacks[:, :inequalities], y[:, :inequalities]),
        "eqlin": (slacks[:, inequalities:], y[:, inequalities:]),
        "lower": (x - programs.lower, np.maximum(reduced_costs, 0.0)),
        "upper": (programs.upper - x, np.minimum(reduced_costs, 0.0)),
    }
    for name, (residual, marginals) in parts.items():
        result[name] = OptimizeResult(residual=shaped(residual), marginals=shaped(marginals))
    result["slack"], result["con"] = result["ineqlin"]["residual"], result["eqlin"]["residual"]
    result["nit"] = result["crossover_nit"] = 0 * result["status"]
    return result
