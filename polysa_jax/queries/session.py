"""This module holds a problem that changes between solves."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from polysa_jax.methods import DEFAULT_RESTARTS, Auto, Method
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.constraints import Constraint, name_from, warn_of_repeated_names
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Variable
from polysa_jax.model.formulas import Formula
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import ZERO
from polysa_jax.model.packing import dense_row
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Atom, Point, Row, System
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome
from polysa_jax.proof.solutions import confirmed
from polysa_jax.queries.incremental import IncrementalSearch
from polysa_jax.queries.models import optimize_model
from polysa_jax.queries.optima import BatchOptima
from polysa_jax.queries.optimize import Optimum
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import as_model, as_problem, solve_with


@dataclass(frozen=True, eq=False, repr=False)
class Handle:
    """A `Handle` stands for what one call of `add` added."""

    constraints: tuple[Constraint, ...]

    def __repr__(self) -> str:
        return f"Handle({shorten('; '.join(map(repr, self.constraints)), 100)})"


@dataclass
class _Lowered:
    system: System
    """If the constraints have parameters, this system has only their variables."""
    brought_variables: bool
    has_parameters: bool
    dense: dict[int, np.ndarray] = field(default_factory=dict)


class Session:
    """A `Session` is a problem to which you add constraints and from which you remove them.

    Each solve builds on the last one, but a constraint that brings new variables resets the kept search.

    Args:
        problem: The problem to start from. By default, the session starts empty.
        method: A name such as `"auto"` or `"polysa"`, or a method with settings such as `ps.Polysa(capacity=64)`.
        restarts: The most runs that POLYSA or DPOLYSA makes on a problem. The other methods ignore it.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds that each solve may take.
        device: Where JAX's programs run: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> session = ps.Session(ps.Problem([x <= 5]))
        >>> order = session.add(x >= 6)
        >>> print(session.solve().status)
        unsat
        >>> session.remove(order)
        >>> print(session.solve().status)
        sat
    """

    def __init__(
        self,
        problem: Problem | None = None,
        method: str | Method = "auto",
        restarts: int = DEFAULT_RESTARTS,
        seed: int = 0,
        time_limit: float | None = None,
        *,
        device: str | None = None,
    ) -> None:
        self._base = Problem() if problem is None else as_model(problem)
        self._optimum: Optimum | BatchOptima | None = None
        self._settings = Settings.of(method, restarts, seed, time_limit, device=device)
        self._scopes: list[tuple[Handle, ...]] = []
        self._rebuild(tuple(Handle((constraint,)) for constraint in self._base.constraints))

    def _rebuild(self, handles: tuple[Handle, ...]) -> None:
        """Start again from these handles.

        Columns are numbered afresh, so nothing that was found before carries over.
        """
        self._variables: list[Variable] = list(self._base.variables)
        self._entries: dict[Handle, _Lowered] = {}
        self._search: IncrementalSearch | None = None
        self._problem: Problem | None = None
        self._last: Result | None = None
        self._point: Point | None = None
        self._found_by = self._settings.method.name
        self._satisfied: set[Handle] = set()
        for handle in handles:
            self._insert(handle)

    def _insert(self, handle: Handle) -> None:
        problem = Problem(handle.constraints, self._variables)
        system = System(problem.variables, (), ()) if problem.parameters else problem.system
        grows = len(system.variables) > len(self._variables)
        self._entries[handle], self._problem = _Lowered(system, grows, bool(problem.parameters)), None
        if grows:
            self._variables, self._search = list(system.variables), None
            for entry in self._entries.values():
                entry.dense.clear()

    @property
    def handles(self) -> tuple[Handle, ...]:
        """Return the handles in the session. It starts with one for each constraint of its first problem."""
        return tuple(self._entries)

    def add(self, constraint: Any, name: str | None = None) -> Handle:
        """Add a constraint, or several under one handle.

        Args:
            constraint: One constraint, a list of them, or a dictionary that gives them names.
            name: A name for the constraint.

        Returns:
            A handle, which `remove` takes.

        Warns:
            UserWarning: If a name is in use already. The new constraint does not replace the old one.
        """
        handle = Handle(Problem(constraint if name is None else {name_from(name): constraint}).constraints)
        warn_of_repeated_names((one for held in self._entries for one in held.constraints), handle.constraints)
        self._insert(handle)
        return handle

    def remove(self, handle: Handle | Constraint | Formula | str) -> None:
        """Take back the constraints of a handle.

        Args:
            handle: What `add` returned. A constraint, or its name, finds its handle too.

        Raises:
            InputError: If the session does not hold it.
        """
        if not isinstance(handle, Handle):
            handle = next((held for held in self._entries if _stands_for(handle, held)), handle)
        if not isinstance(handle, Handle) or handle not in self._entries:
            raise InputError(f"{shorten(repr(handle), 120)} is not in this session: was it removed already?")
        if self._entries.pop(handle).brought_variables:
            self._rebuild(self.handles)
        self._problem = self._last = None

    def push(self) -> None:
        """Remember the present constraints, so that `pop` can go back to them."""
        self._scopes.append(self.handles)

    def pop(self) -> None:
        """Go back to the constraints at the matching `push`, including any removed since."""
        if not self._scopes:
            raise InputError("pop without a matching push")
        kept = dict.fromkeys(self._scopes.pop())
        for handle in reversed([handle for handle in self._entries if handle not in kept]):
            self.remove(handle)
        for handle in [handle for handle in kept if handle not in self._entries]:
            self._insert(handle)

    @contextlib.contextmanager
    def scope(self) -> Iterator[Session]:
        """Call `push` on entering a `with` block, and `pop` on leaving it."""
        self.push()
        try:
            yield self
        finally:
            self.pop()

    @property
    def problem(self) -> Problem:
        """Return the constraints as they stand, as a `Problem` for any other query."""
        if self._problem is None and (
            self._base.parameters or any(one.has_parameters for one in self._entries.values())
        ):
            declared = [variable for variable in self._variables if not is_auxiliary(variable)]
            self._problem = Problem(
                [one.constraints for one in self._entries], declared, objectives=self._base.objectives
            )
        if self._problem is None:
            constraints: list[Constraint] = []
            atoms: list[Atom] = []
            clauses: list[tuple[int, ...]] = []
            origins: list[int] = []
            pins: set[int] = set()
            for handle, entry in self._entries.items():
                clauses += [tuple([len(atoms) + atom for atom in clause]) for clause in entry.system.clauses]
                origins += [origin if origin < 0 else origin + len(constraints) for origin in entry.system.origins]
                pins.update(len(atoms) + atom for atom in entry.system.pins)
                constraints += handle.constraints
                atoms += entry.system.atoms
            system = System(tuple(self._variables), atoms, clauses, origins, frozenset(pins))
            system = system.two_valued(objective.expression for objective in self._base.objectives)
            self._problem = Problem.assembled(constraints, system, self._base.objectives)
        return self._problem

    def _dense_rows(self) -> dict[int, np.ndarray]:
        rows: dict[int, np.ndarray] = {}
        for entry in self._entries.values():
            if not entry.dense:
                linear = (atom for atom in entry.system.atoms if isinstance(atom, Row))
                entry.dense.update({id(row): np.array(dense_row(row, len(self._variables))) for row in linear})
            rows.update(entry.dense)
        return rows

    def _still_solves(self) -> Point | None:
        """Return the last solution, if it also satisfies what was added since."""
        if self._point is None:
            return None
        added = self._variables[len(self._point) :]
        point = [*self._point, *(next(end for end in (v.lower, v.upper, ZERO) if end is not None) for v in added)]
        unchecked = [handle for handle in self._entries if handle not in self._satisfied]
        systems = (self._entries[handle].system for handle in unchecked)
        if any(fault_of(system, point[: len(system.variables)]) for system in systems):
            return None
        constraints = [constraint for handle in unchecked for constraint in handle.constraints]
        return confirmed(self.problem, Outcome(point), constraints).point

    def _limited(self, time_limit: float | None) -> Settings:
        return replace(
            self._settings, budget=Budget(self._settings.budget.time_limit if time_limit is None else time_limit)
        )

    def optimize(
        self,
        *,
        minimize: Any = None,
        maximize: Any = None,
        weights: Sequence[Any] | None = None,
        given: Any = None,
        time_limit: float | None = None,
    ) -> Any:
        """Optimise over the constraints as they stand, starting from the last optimum.

        Args:
            minimize: As for `ps.optimize`. By default, the objectives are those of the session's first problem.
            maximize: The same for objectives to maximise.
            weights: A weight for each objective. With these, the objectives are summed instead of ranked.
            given: The values of any parameters, for one scenario or for many.
            time_limit: The seconds for this call, in place of the session's own limit.

        Returns:
            An exact `Optimum`, or `BatchOptima` for many scenarios.

        Examples:
            >>> x = ps.real("x", 0, 9)
            >>> session = ps.Session(ps.Problem([x <= 2 * ps.parameter("limit")], maximize=x))
            >>> [int(session.optimize(given={"limit": limit}).value) for limit in (1, 3, 5)]
            [2, 6, 9]
        """
        start = None if isinstance(self._optimum, BatchOptima) and len(self._optimum) > 1 else self._optimum
        self._optimum = optimize_model(
            self.problem, self._limited(time_limit), minimize, maximize, weights, None, given, start
        )
        return self._optimum

    def solve(self, time_limit: float | None = None, *, given: Any = None) -> Result:
        """Decide the constraints as they stand.

        Args:
            time_limit: The seconds for this solve, in place of the session's own limit.
            given: The values of any parameters, for one scenario.

        Returns:
            A checked result, as from `ps.solve`.
        """
        settings, problem = self._limited(time_limit), as_problem(self.problem, given)
        if problem is not self.problem:
            return solve_with(problem, settings)
        outcome, method = None, settings.method.name
        if not isinstance(settings.method, Auto):
            problem.refuse_integers(f"the method {method}")
        if self._last is not None and self._last.outcome.proof is not None:
            # Additions leave every number in the proof as it was.
            with contextlib.suppress(LimitReached):
                outcome = self._last.outcome.checked(problem.system, settings.budget)
        elif (point := self._still_solves()) is not None:
            outcome, method = Outcome(point), self._found_by
        if outcome is None or outcome.reason is not None:
            search, self._search = self._search or IncrementalSearch(), None  # an interrupt may leave it half updated
            outcome = search.attempt(problem.system, settings, self._point, self._dense_rows)
            outcome, self._search = outcome and confirmed(problem, outcome), search
        result = solve_with(problem, settings) if outcome is None else Result(problem, outcome, method)
        self._last = result
        if result.outcome.point is not None:
            self._point, self._found_by, self._satisfied = result.outcome.point, result.method, set(self._entries)
        return result

    def __repr__(self) -> str:
        return f"Session({self._settings.method.name}, {len(self._scopes)} pushed) on {self.problem!r}"


def _stands_for(wanted: object, handle: Handle) -> bool:
    return any(
        wanted is constraint or wanted is constraint.formula or (isinstance(wanted, str) and wanted == constraint.name)
        for constraint in handle.constraints
    )
