"""This module minimises a schedule or a packing with CaDiCaL alone.

Where every row bounds a variable or a difference, some optimal solution lies on a grid. `presolve.grid` states
the problem as clauses over the propositions `x >= v` for the grid's values. This module asks CaDiCaL for a solution
below a trial value, and so closes the gap between the proved bound and the best solution from both sides.
"""

from __future__ import annotations

from polysa_jax.exact.incumbent import Incumbent
from polysa_jax.exact.optimum import BoundedBy, Optimizer
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget
from polysa_jax.model.numbers import ONE, Rational, common_divisor
from polysa_jax.model.system import Row, System
from polysa_jax.presolve.grid import Difference, Grid, unit_of
from polysa_jax.presolve.relaxation import Relaxation
from polysa_jax.proof.cadical import new_sat_solver, run_sat_solver
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.skeleton import TRUE
from polysa_jax.solvers.alternatives import Alternatives

_MAX_WIDTH = 3000
"""A variable has at most so many values. Propagation visits each, so a finer grid is slower than other routes."""
_MAX_CLAUSES, _MAX_VALUE = 4_000_000, 1 << 40
"""These limit the grid, since more clauses take many seconds to load, and the encoding counts in 64 bits."""
_FIRST_SHARE = 4
"""The grid first reaches one in so many parts of the gap, since its size grows with the values that it covers."""
_WORK_PER_SLICE = 200_000
"""A slice of CaDiCaL's conflicts counts for this much, in the units of the exact searches."""


def grid_of(problem: Alternatives, unit: Rational) -> Grid | None:
    """Return the problem's grid, or None if it would be too large."""
    if not problem.is_boxed:
        return None
    grid = Grid(problem.variables, problem.columns, unit)
    size = grid.count + sum(grid.width(row.terms) for row in problem.rows)
    fits = all(high - low <= _MAX_WIDTH and max(high, -low) < _MAX_VALUE for low, high in grid.ranges.values())
    return grid if fits and size <= _MAX_CLAUSES else None


def step_of(problem: Alternatives) -> Rational | None:
    """Return a number of which the least value is a multiple, or None unless the problem has only differences."""
    objective = Difference.of(problem.terms)
    if objective is None or (unit := unit_of(problem.variables, problem.rows)) is None:
        return None
    return objective.factor * (common_divisor([unit, ONE]) if problem.whole else unit)


def by_grid(
    system: System, incumbent: Incumbent, seed: int, relaxation: Relaxation, problem: Alternatives, budget: Budget
) -> None:
    """Minimise on the grid. The problem must have a `step_of`, and the incumbent a solution and a bound.

    It gives up where strict rows or disequations exclude a whole point, and where the grid would be too large.
    """
    step: Rational = step_of(problem)
    unit, optimizer = unit_of(problem.variables, problem.rows), Optimizer(system, None, budget, seed)

    def steps_to(value: Rational) -> int:
        """Return the number of steps in this value, rounded up."""
        return -int(-value // step)

    def open_steps() -> range:
        """Return the multiples of the step from the bound up to the best value, which is left out."""
        return range(0) if incumbent.proved else range(steps_to(incumbent.bound), steps_to(incumbent.best.value))

    def at_most(steps: int) -> Row:
        return Row(problem.terms, steps * step, signs.LE)

    while steps := open_steps():
        ceiling = steps.start + (steps.stop - steps.start) // _FIRST_SHARE
        if (grid := grid_of(problem.propagated([at_most(ceiling)], budget), unit)) is None:
            return
        with new_sat_solver() as solver:
            solver.add_clause([TRUE])
            for clauses, *_ in grid.clauses(problem.clauses):
                solver.append_formula(clauses)
                budget.tick(len(clauses))
            while (steps := open_steps()) and steps.start <= (asked := min(ceiling, steps[-1])):
                for clauses, *_ in grid.implications(TRUE, at_most(asked)):
                    solver.append_formula(clauses)
                if not run_sat_solver(solver, lambda: budget.tick(_WORK_PER_SLICE)):
                    incumbent.raise_bound((asked + 1) * step, BoundedBy.GRID)
                    break
                values = grid.values(solver.get_model())
                whole = [values.get(column, value) for column, value in enumerate(incumbent.point or ())]
                point = system.booleans_rounded(relaxation.completed(whole, problem.terms))
                if fault_of(system, point) is not None:
                    return
                incumbent.offer_point(point)
                incumbent.offer(optimizer.around(point, problem.terms))
    incumbent.raise_bound(steps_to(incumbent.bound) * step, BoundedBy.GRID)
