"""This module checks a solution against the formulas as the user wrote them, so their lowering is not trusted."""

from __future__ import annotations

from collections.abc import Sequence

from polysa_jax.model.constraints import Constraint
from polysa_jax.model.expressions import Linear, Nonlinear, linear_form
from polysa_jax.model.formulas import AtomicFormula, Formula, truth_values
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import ZERO, Rational, exact
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import NonlinearAtom, Point
from polysa_jax.model.values import Values
from polysa_jax.proof.basis.verdict import NEARNESS
from polysa_jax.proof.nonlinear import is_nonzero
from polysa_jax.proof.outcome import Outcome

_EITHER = 0.5


class Evaluation(Values):
    """An `Evaluation` works out a problem's expressions and formulas at a point.

    It does not read the point's values for auxiliary variables.
    """

    def __init__(self, problem: Problem, point: Point) -> None:
        super().__init__(lambda one: problem.given[one.name] if one.parameter else point[problem.columns[one.name]])
        self.problem, self.point = problem, point

    def holds(self, comparison: AtomicFormula) -> bool:
        """Say whether a comparison holds. A non-linear disequation holds only if that is proved."""
        return self._truth(comparison) == 1

    def _truth(self, comparison: AtomicFormula) -> float:
        if linear_form(comparison.difference) is not None:
            return super().holds(comparison)
        assert isinstance(comparison.difference, Nonlinear)
        known = self.of_variables(comparison.difference)
        names = list({variable.name for variable in comparison.difference.variables()})
        disequation = NonlinearAtom(comparison.difference, {name: column for column, name in enumerate(names)})
        return _EITHER if (truth := is_nonzero(disequation, [known[name] for name in names])) is None else truth

    def disproved(self, constraints: Sequence[Constraint]) -> Constraint | None:
        """Return the first constraint that certainly fails here, or None.

        A non-linear disequation may be neither proved nor disproved.
        """
        truths = truth_values([one.formula for one in constraints], self._truth)
        return next((one for one, truth in zip(constraints, truths, strict=True) if not truth), None)

    def is_near(self, expression: Linear, value: Rational, radius: Rational) -> bool:
        """Say whether moving each variable by up to `radius` could give a linear expression this value."""
        return abs(self.of(expression) - value) <= radius * sum(map(abs, expression.terms.values()))

    def first_violated(self, formulas: Sequence[Formula], radius: Rational = ZERO) -> int | None:
        """Return the index of the first formula that is false here, or None.

        A formula is passed over if its linear comparisons could make it true within `radius`.
        """

        def truth_nearby(comparison: AtomicFormula) -> float:
            is_close = isinstance(comparison.difference, Linear) and self.is_near(comparison.difference, ZERO, radius)
            return _EITHER if is_close else self.holds(comparison)

        false = [place for place, truth in enumerate(truth_values(formulas, self.holds)) if not truth]
        if radius and false:
            nearby = truth_values([formulas[place] for place in false], truth_nearby)
            false = [place for place, truth in zip(false, nearby, strict=True) if not truth]
        return false[0] if false else None

    def fault(self, constraints: Sequence[Constraint] | None = None, radius: Rational = ZERO) -> str | None:
        """Return why the point is no solution, or None if it is one. `constraints` stand in for the problem's own."""
        for variable, value in zip(self.problem.variables, self.point, strict=False):
            name, lower, upper, boolean, *_ = variable
            if is_auxiliary(variable):
                continue
            if (lower is not None and value < lower) or (upper is not None and value > upper):
                return f"{name} is outside its bounds"
            if boolean and value not in (0, 1):
                return f"{name} is neither true nor false"
            if variable.integer and value.denominator != 1:
                return f"{name} is not a whole number"
            self.known[name] = value
        constraints = self.problem.constraints if constraints is None else constraints
        if (place := self.first_violated([one.formula for one in constraints], radius)) is None:
            return None
        return f"the point violates {'a subformula' if constraints[place].hidden else f'constraint {place + 1}'}"


def radius_of(point: Point) -> Rational:
    """Return how far a vertex that was worked out in float64 may be from the exact one, in each variable."""
    return exact(NEARNESS[8]) * max(map(abs, point), default=ZERO)


def rejection(fault: str) -> str:
    """Return the reason for an `unknown` in place of an answer that holds only for the lowered problem."""
    return f"the search's answer does not hold for the problem as written ({fault}); please report this problem"


def confirmed(problem: Problem, outcome: Outcome, constraints: Sequence[Constraint] | None = None) -> Outcome:
    """Return the outcome, or an unknown one if its point is no solution of the problem as written."""
    if outcome.point is None:
        return outcome
    fault = Evaluation(problem, problem.system.booleans_rounded(outcome.point)).fault(constraints)
    return outcome if fault is None else Outcome(reason=rejection(fault))
