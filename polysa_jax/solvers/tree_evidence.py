"""This module gives exact evidence for an answer of the native tree search.

An answer depends on its problem alone, so the search is simply run again.
"""

from __future__ import annotations

from dataclasses import replace

from polysa_jax.exact.evidence import exact_point
from polysa_jax.exact.routes import solve_exactly
from polysa_jax.exact.statement import Statement
from polysa_jax.exact.tree_proofs import refutation
from polysa_jax.model import signs
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.numbers import ONE
from polysa_jax.model.packing import Packed
from polysa_jax.model.system import Point, Row, System
from polysa_jax.native import tree
from polysa_jax.proof.checker import fault_of
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers import linear
from polysa_jax.solvers.chunks import Chunk, blank_verdicts
from polysa_jax.solvers.settings import Settings, complete
from polysa_jax.solvers.verifier import Verifier


def statement_of(packed: Packed) -> Statement:
    """Return one problem's `Statement`.

    With conjunctions it comes from the arrays, since the system's clauses differ.
    """
    return (
        Statement.of_system(packed) if packed.batch.alternative is None else Statement.of_arrays(packed.exact_arrays())
    )


def completed(system: System, point: Point, settings: Settings) -> Outcome | None:
    """Find a checked solution with these first values. Lowering a conjunction may have added variables after them."""
    if fault_of(system, point) is None:
        return Outcome(point).checked(system, settings.budget)
    held = system.with_rows(Row(((column, ONE),), value, signs.EQ) for column, value in enumerate(point))
    return None if (found := solve_exactly(held, settings.budget, settings.seed)).point is None else found


def _solution(packed: Packed, found: tree.TreeAnswers, settings: Settings) -> Outcome | None:
    """Return the exact solution.

    The selection's program has the same basis here as in the kernel, so the same point.
    """
    if not found.needs_basis[0]:
        system = packed.system(0)
        return completed(system, exact_point(system, found.x[0]), settings)
    program = Packed.of_systems([statement_of(packed).selected(found.selection[0].tolist(), found.x[0])])
    program, settings = (
        replace(program, representable=packed.representable),
        replace(complete(settings), backend="native"),
    )
    linear.decide(Chunk(program, settings, verdicts := blank_verdicts(1, *program.shape[:2], settings)))
    point = Verifier(program, settings, verdicts).outcome(0).point
    return None if point is None else completed(packed.system(0), point, settings)


def outcome_of(packed: Packed, settings: Settings, most_work: int = tree.UNLIMITED_WORK) -> Outcome | None:
    """Return one problem's checked outcome, or None where the kernel's search does not lead to one."""
    budget, clauses = settings.budget, tree.Clauses.of(LinearPrograms.of(packed))
    found = tree.search(clauses, budget, 1, most_work)
    budget.tick()
    if found.status[0] == Status.SAT:
        return _solution(packed, found, settings)
    if not found.is_finished[0]:
        return None
    if packed.batch.alternative is not None:  # a proof must be about the clauses that lowering gives
        return outcome_of(Packed.of_systems([packed.system(0)]), settings, most_work)
    certified = tree.search(clauses, budget, 1, most_work, report=tree.ReportedSteps.CERTIFICATE)
    budget.tick()
    outcome = refutation(Statement.of_system(packed), certified.steps[0], budget, settings.seed)
    return None if outcome.status == Status.UNKNOWN else outcome
