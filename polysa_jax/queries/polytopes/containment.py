"""This module seeks a solution of an inner problem that an outer one excludes. A checked `unsat` proves containment."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from polysa_jax.model import signs
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Variable
from polysa_jax.model.formulas import any_of
from polysa_jax.model.lowering import is_auxiliary
from polysa_jax.model.numbers import ONE, ZERO
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row, System, renumbered
from polysa_jax.model.terms import spelled_together
from polysa_jax.proof.solutions import confirmed
from polysa_jax.queries.polytopes.membership import completed, violation
from polysa_jax.queries.polytopes.projection import is_nonlinear, project_with
from polysa_jax.queries.polytopes.results import Containment
from polysa_jax.queries.redundant import failure
from polysa_jax.solvers import engine
from polysa_jax.solvers.results import Solution
from polysa_jax.solvers.settings import Settings

_NONLINEAR_REASON = (
    "whether the outer problem's non-linear disequations can fail within the inner problem is not decided"
)


def _outside_domains(outer: Problem, inner: Problem) -> Iterator[System]:
    """Yield systems for the inner solutions that leave an outer bound, and then for those that are not whole."""
    system, exits = inner.system, []
    pairs = [(outer[name].variable, inner[name].variable, ((inner.columns[name], ONE),)) for name in outer.names]
    for wanted, own, terms in pairs:
        if wanted.lower is not None and (own.lower is None or own.lower < wanted.lower):
            exits.append(Row(terms, wanted.lower, signs.LT))
        if wanted.upper is not None and (own.upper is None or own.upper > wanted.upper):
            exits.append(Row(terms, wanted.upper, signs.GT))
    if exits:
        yield system.with_clauses([exits])
    for wanted, own, terms in pairs:
        if (wanted.integer or wanted.boolean) and not (own.integer or own.boolean):
            floor = Variable(f"floor|{own.name}", hidden=True, integer=True)
            fraction = (*terms, (len(system.variables), -ONE))
            widened = replace(system, variables=[*system.variables, floor])
            yield widened.with_rows([Row(fraction, ZERO, signs.GT), Row(fraction, ONE, signs.LT)])


def _is_definition(constraint: Constraint) -> bool:
    """Say whether a constraint defines a reader's hidden variable, as for `ite`. That has a value at every point."""
    variables = Problem([constraint]).variables if constraint.hidden else ()
    return any(one.hidden and not one.boolean for one in variables)


def _outside_constraints(outer: Problem, inner: Problem) -> System:
    """Return a system for the inner solutions that violate an outer constraint.

    Auxiliary variables count on the outer domains, so it is right only once the inner solutions lie in those.
    """
    nonlinear = [spelled_together([one.formula], []) for one in filter(is_nonlinear, inner.linearised().constraints)]
    definitions = dict.fromkeys(filter(_is_definition, outer.constraints))
    asked = [one.formula for one in outer.constraints if one not in definitions]
    asked = [one for one in asked if not nonlinear or spelled_together([one], []) not in nonlinear]
    broken, system = Problem([[*definitions], any_of(map(failure, asked))], outer.variables).system, inner.system
    own = [variable for variable in broken.variables if variable.hidden]
    columns = inner.shown | {variable.name: len(system.variables) + place for place, variable in enumerate(own)}
    rows = renumbered(map(broken.row, range(len(broken.atoms))), [columns[one.name] for one in broken.variables])
    renamed = [variable._replace(name=f"outer|{variable.name}") for variable in own]
    widened = replace(system, variables=[*system.variables, *renamed])
    return widened.with_clauses([rows[atom] for atom in clause] for clause in broken.clauses)


def _verdict(outer: Problem, witness: Solution, settings: Settings) -> Containment:
    """Test the witness against the outer problem as written, with its definitions solved anew, and say why it fails."""
    values = {name: witness.point[witness.problem.columns[name]] for name in outer.names}
    if completed(outer, values, settings) is not None:
        raise LimitReached(_NONLINEAR_REASON)
    if any(variable.hidden and not is_auxiliary(variable) for variable in outer.variables):
        defined = completed(Problem(filter(_is_definition, outer.constraints), outer.variables), values, settings)
        if defined is None:
            return Containment(False, witness, "it is outside the domains of the variables")
        values = {
            variable.name: value for variable, value in zip(defined.problem.variables, defined.point, strict=False)
        }
    return Containment(False, witness, violation(outer, values))


def contains_with(outer: Problem, inner: Problem, settings: Settings, memory_limit: int) -> Containment:
    """Decide containment, as `contains` describes. This may raise LimitReached."""
    if missing := [name for name in outer.names if name not in inner.shown]:
        raise InputError(
            f"the outer problem has {shorten(', '.join(missing))}, which the inner one lacks: it has "
            f"{shorten(', '.join(inner.names)) or 'no variables'}. Declare them there, or project the outer problem"
        )
    if any(variable.hidden and variable.boolean and not is_auxiliary(variable) for variable in outer.variables):
        for variable in outer.variables:
            if variable.integer or (variable.boolean and not variable.hidden):
                name = shorten(variable.name)
                raise LimitReached(f"the outer problem's hidden Booleans cannot be eliminated, as {name} is not real")
        outer = project_with(outer, outer.names, settings, memory_limit)
    for system in (*_outside_domains(outer, inner), _outside_constraints(outer.linearised(), inner)):
        outcome = confirmed(inner, engine.decide(system.two_valued(), settings))
        if outcome.reason is not None:
            raise LimitReached(outcome.reason)
        if outcome.point is not None:
            return _verdict(outer, Solution(inner, outcome.point[: len(inner.system.variables)]), settings)
    return Containment(True)
