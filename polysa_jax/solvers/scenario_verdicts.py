"""This module decides the scenarios of a model from its template."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from polysa_jax.methods import SIMPLEX, Auto
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.problem import Problem
from polysa_jax.proof.basis.evidence import INFEASIBLE, OPTIMAL
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.proof.solutions import confirmed
from polysa_jax.scenarios.template import Template
from polysa_jax.solvers import engine
from polysa_jax.solvers.audit import audited
from polysa_jax.solvers.chunks import blank_verdicts
from polysa_jax.solvers.exact_results import cut_statistics
from polysa_jax.solvers.results import BatchResult, Result
from polysa_jax.solvers.routes import job_size, minimize_in_floats
from polysa_jax.solvers.scenarios import Scenarios, naming_of, solution_near
from polysa_jax.solvers.settings import AUDIT_WARNING, Settings, complete
from polysa_jax.solvers.verdicts import Verdicts

if TYPE_CHECKING:
    from jaxtyping import Float, Int

Solve = Callable[[Problem, Settings], Result]


def exact_result(
    problem: Problem, verdicts: Verdicts, index: int, origins: list[int], settings: Settings, solve: Solve
) -> Result:
    """Return the exact result of one scenario, whose entry of `verdicts` has the model's variables.

    A refutation is found anew, since a proof from the template's rows would name no constraint.
    """
    settings, status = replace(settings, budget=Budget()), verdicts.status[index]
    outcome: Outcome | None = verdicts.outcomes[index] if status == Status.UNKNOWN else None
    outcome = solution_near(problem, verdicts.x[index], settings) if status == Status.SAT else outcome
    outcome = confirmed(problem, outcome or solve(problem, complete(settings)).outcome)
    name, restart = SIMPLEX if verdicts.by_simplex[index] else settings.method.name, verdicts.winning_restarts()[index]
    statistics = cut_statistics(problem, verdicts.cuts[index], origins)
    return Result(
        problem, outcome, name, None if restart < 0 else int(restart), int(verdicts.selections[index]), statistics
    )


class _Decision:
    """This decides scenarios. Its `verdicts` have a status and the model's variables for each, and no evidence."""

    def __init__(self, scenarios: Scenarios, template: Template, settings: Settings, solve: Solve) -> None:
        self.scenarios, self.template, self.settings, self.solve = scenarios, template, settings, solve
        cuts = 0 if isinstance(settings.method, Auto) else template.shape[1]
        self.verdicts = Verdicts.blank(len(scenarios), len(scenarios.model.variables), 0, cuts)

    def record(self, members: Int[np.ndarray, " some"], status: np.ndarray, x: Float[np.ndarray, "some all"]) -> None:
        x = self.template.variables_at(x)
        status = status * ((status != Status.SAT) | self.scenarios.may_hold(members, x))
        self.verdicts.status[members], self.verdicts.x[members] = (
            status,
            np.where((status == Status.SAT)[:, None], x, np.nan),
        )

    def as_batch(self, workers: int, done: Callable[[int], None] | None) -> None:
        scenarios, template, settings, verdicts = self.scenarios, self.template, self.settings, self.verdicts
        chunks, jobs = scenarios.chunks(template, job_size(template.shape, settings)), []
        for members in chunks:
            pack = functools.partial(scenarios.packed, template, members)
            jobs.append(engine.Job(pack, blank_verdicts(len(members), *template.shape[:2], settings)))
        engine.run(jobs, settings, workers, done)
        for members, (_, found, _) in zip(chunks, jobs, strict=True):
            self.record(members, found.status, found.x)
            for name in ("restart", "selections", "by_simplex", "cuts"):
                getattr(verdicts, name)[members] = getattr(found, name)
            reasons = found.reasons()
            for reason in set(reasons[found.abandoned]):
                verdicts.give_up(members[reasons == reason], str(scenarios.in_names(reason)))

    def as_optima(self, done: Callable[[int], None] | None) -> None:
        """Decide the scenarios as optima without costs, for data that the floats only approximate.

        There, a point in a flat region can be proved only to be near a solution, and an optimum promises no more.
        """
        for members in self.scenarios.chunks(self.template, self.settings.chunk_size):
            packed = self.scenarios.packed(self.template, members)
            found = minimize_in_floats(
                LinearPrograms.of(packed, np.zeros(packed.batch.lower.shape), False), self.settings, done
            )
            self.record(members, found.status * np.isin(found.status, (OPTIMAL, INFEASIBLE)), found.x)

    def finish_exactly(self) -> None:
        for index in self.verdicts.open().tolist():
            if overrun := self.settings.budget.overrun:
                return self.verdicts.give_up(self.verdicts.open(), overrun)
            self.verdicts.record(
                index,
                self.solve(self.scenarios[index], complete(self.settings)).outcome,
                not isinstance(self.settings.method, Auto),
            )

    def result(self, index: int) -> Result:
        origins = self.template.origins
        return exact_result(self.scenarios[index], self.verdicts, index, origins, self.settings, self.solve)


def decide(
    scenarios: Scenarios,
    template: Template,
    settings: Settings,
    workers: int,
    done: Callable[[int], None] | None,
    solve: Solve,
) -> BatchResult:
    """Decide all the scenarios. `solve` decides a single problem, for those that the arrays leave open."""
    work = _Decision(scenarios, template, settings, solve)
    if isinstance(settings.method, Auto) and template.corrections:
        audited(lambda: work.as_optima(done), settings)
    else:
        work.as_batch(workers, done)
        if settings.distrust.is_set():
            warnings.warn(AUDIT_WARNING, RuntimeWarning, stacklevel=5)
    work.finish_exactly()
    found, shown = work.verdicts, list(scenarios.model.shown.values())
    arrays = found.status, found.x[:, shown], found.winning_restarts(), found.selections, found.reasons()
    return BatchResult(*arrays, work.result, found.by_simplex, naming_of(scenarios))  # type: ignore[arg-type]
