"""This module stores solutions, refutations and optima as versioned JSON. `docs/proofs.md` describes the format."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import Rational
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Point, System
from polysa_jax.proof import steps
from polysa_jax.proof.knowledge import require
from polysa_jax.proof.lemmas import all_spelled_out
from polysa_jax.proof.optima import Claim, Question
from polysa_jax.proof.refutations import Numbered
from polysa_jax.proof.steps import Proof, Step
from polysa_jax.proof.stored_steps import decimal, decoded, encoded, of_type

FORMAT, VERSION = "polysa-proof", 3
_FIRST_STEPS = steps.Branch, steps.Split, steps.Farkas, steps.EmptyDomain, steps.Vanishes
"""A solution, or a refutation with only these steps, is written as version 1, which every release can check."""
_TARGETS = {"unattained": "limit", "unbounded": "ray"}
"""A proof with one of these statuses stores its second point under this key."""
_STATUSES = "sat", "unsat", "infeasible", "optimal", "bound", *_TARGETS

Sink: TypeAlias = Callable[[Step], object]


class Document(NamedTuple):
    """A `Document` is a proof to be stored. Its steps are made only on demand, and are handed over one by one."""

    head: dict[str, Any]
    make_steps: Callable[[Sink], None] | None = None

    def each_step(self, take: Callable[[dict[str, Any]], object]) -> None:
        try:
            if self.make_steps is not None:
                self.make_steps(lambda step: take(encoded(step)))
        except LimitReached as limit:
            raise InputError(f"the proof was not finished: {limit}") from None

    def whole(self) -> dict[str, Any]:
        listed: list[dict[str, Any]] = []
        self.each_step(listed.append)
        return self.head if self.make_steps is None else self.head | {"steps": listed}


def head_of(status: str, version: int = VERSION) -> dict[str, Any]:
    return {"format": FORMAT, "version": version, "status": status}


def _encoded_point(problem: Problem, point: Point) -> dict[str, Any]:
    shown = set(problem.shown.values())
    return {
        "solution": {name: str(point[column]) for name, column in problem.shown.items()},
        "hidden": [str(value) for column, value in enumerate(point) if column not in shown],
    }


def sat_document(problem: Problem, point: Point) -> Document:
    return Document(head_of("sat", 1) | _encoded_point(problem, point))


def unsat_document(system: System, proof: Proof, tick: Callable[[], None], status: str = "unsat") -> Document:
    def make_steps(sink: Sink) -> None:
        for step in all_spelled_out(system, proof, tick):
            sink(step)

    is_old = status == "unsat" and all(isinstance(step, _FIRST_STEPS) for step in proof)
    return Document(head_of(status, 1 if is_old else VERSION), make_steps)


def _encoded_claim(problem: Problem, claim: Claim) -> dict[str, Any]:
    data: dict[str, Any] = {name: str(own) for name in ("value", "bound") if (own := getattr(claim, name)) is not None}
    if claim.point is None:
        return data
    if claim.target is None:  # nothing then reads the variables that lowering added
        return data | _encoded_point(problem, claim.point[: len(problem.variables)])
    data[_TARGETS[claim.status]] = _encoded_point(problem, claim.target)
    return _encoded_point(problem, claim.point) | data


def optimum_head(question: Question, claims: Sequence[Claim]) -> dict[str, Any]:
    objectives = [
        {"maximize" if one.maximize else "minimize": one.expression.text()}
        | ({"independent": True} if one.independent else {})
        for one in question.stated.objectives
    ]
    weights = {} if question.weights is None else {"weights": list(map(str, question.weights))}
    optima = [_encoded_claim(question.stated, claim) for claim in claims]
    return head_of(claims[-1].status) | {"objectives": objectives, **weights, "optima": optima}


@contextlib.contextmanager
def reading(part: str = "the proof") -> Iterator[None]:
    """Turn the errors that malformed data raises into InputError."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, RecursionError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{part} is malformed: {shorten(cause, 100)}") from None


def status_of(data: Any) -> str:
    """Return the status that a document claims. Raise InputError unless this release can read it."""
    if not isinstance(data, Mapping) or data.get("format") != FORMAT:
        raise InputError(f'this is not a proof: it lacks "format": "{FORMAT}"')
    if (version := data.get("version")) not in range(1, VERSION + 1):
        shown = shorten(repr(version))
        raise InputError(f"proof version {shown} is not known to this release, which reads 1 to {VERSION}")
    with reading():
        if (status := data["status"]) not in _STATUSES:
            raise KeyError(status)
    return str(status)


def steps_of(data: Mapping[str, Any]) -> Numbered:
    """Yield a document's steps with their numbers, decoding each only when it is taken."""
    with reading():
        if isinstance(listed := data["steps"], str | Mapping):
            raise TypeError("the steps are no list")
        numbered: Iterable[tuple[int, Any]] = enumerate(listed, 1)
    for place, step in numbered:
        try:
            if isinstance(found := decoded(step), steps.Lemmas) and data["version"] == VERSION:
                raise ValueError(f"version {VERSION} has no lemmas without their reasoning")
        except Exception:
            with reading(f"step {place} of the proof"):
                raise
        yield place, found


def point_of(problem: Problem, data: Mapping[str, Any], width: int | None = None) -> list[Rational]:
    """Read the values of the problem's own variables, and then of as many auxiliary ones as `width` calls for."""
    with reading():
        solution = {name: decimal(value) for name, value in data["solution"].items()}
        hidden = list(map(decimal, of_type(list, data.get("hidden", []))))
    count = len(solution) + len(hidden)
    fits = set(solution) == set(problem.shown) and (count == width if width else count >= len(problem.variables))
    require(fits, "the solution's variables are not the problem's")
    rest = iter(hidden)
    point = [next(rest) if one.hidden else solution[one.name] for one in problem.variables]
    return [*point, *rest] if width else point


class StatedObjective(NamedTuple):
    text: str
    maximize: bool
    independent: bool


def objectives_of(data: Mapping[str, Any]) -> tuple[list[StatedObjective], list[Rational] | None]:
    """Read a document's objectives, and their weights if they are summed."""
    objectives = []
    with reading():
        for one in of_type(list, data["objectives"]):
            if (maximize := "maximize" in of_type(dict, one)) == ("minimize" in one):
                raise ValueError('an objective needs either "minimize" or "maximize"')
            text = of_type(str, one["maximize" if maximize else "minimize"])
            objectives.append(StatedObjective(text, maximize, of_type(bool, one.get("independent", False))))
        weights = list(map(decimal, of_type(list, data["weights"]))) if "weights" in data else None
        if not objectives or len(objectives if weights is None else weights) != len(objectives):
            raise ValueError("it needs objectives, and as many weights if any")
    return objectives, weights


def _claim(question: Question, data: Mapping[str, Any], status: str) -> Claim:
    problem, target = question.stated, _TARGETS.get(status)
    with reading():
        has_value = status in ("optimal", "unattained") or "value" in data or (status == "bound" and "solution" in data)
        value, bound = (
            decimal(data["value"]) if has_value else None,
            decimal(data["bound"]) if "bound" in data else None,
        )
        aim = {} if target is None else data[target]
        extra = {"limit", "ray", *["bound"] * (status != "bound"), *["value"] * (status == "unbounded")} - {target}
    require(extra.isdisjoint(data), f"the values do not go with the status {status}")
    if target is None:
        return Claim(status, value, point_of(problem, data, len(problem.variables)) if has_value else None, None, bound)
    width = len(question.lifted.system.variables)
    return Claim(status, value, point_of(problem, data, width), point_of(problem, aim, width))


def claims_of(question: Question, data: Mapping[str, Any], status: str) -> list[Claim]:
    with reading():
        optima = [of_type(dict, one) for one in of_type(list, data["optima"])]
    return [_claim(question, one, "optimal" if at < len(optima) else status) for at, one in enumerate(optima, 1)]
