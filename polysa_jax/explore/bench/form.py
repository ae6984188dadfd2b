"""This module defines the page's fields, and reads a request from them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

from polysa_jax.methods import DEFAULT_RESTARTS, MAX_RESTARTS, METHODS
from polysa_jax.model.budget import Budget
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.families import Family
from polysa_jax.solvers.settings import Settings

MAX_CHARACTERS = 4_000_000
"""A browser takes seconds to lay out a longer text, and the server drops a message of more than 10 MB."""
_MAX_WRITTEN_COEFFICIENTS = 1 << 18
"""A random problem goes into the text box, where each coefficient takes about ten characters."""
_MAX_BATCH_COEFFICIENTS = 1 << 26
"""A batch of this many coefficients takes half a gibibyte."""
_MAX_SOLUTIONS = 10_000
_LARGEST = 10**15
"""A browser holds whole numbers exactly up to here."""


class NumberField(NamedTuple):
    """A `NumberField` is a number on the page. It must be whole if its default is."""

    label: str
    default: float
    least: float
    most: float = _LARGEST

    def read(self, values: Mapping[str, str]) -> Any:
        """Return the number that was typed, or raise an InputError that calls the field by its label."""
        kind, typed = type(self.default), values[self.label].strip()
        try:
            number = kind(typed)
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise InputError(f"{self.label} must be {wanted}, not {shorten(typed, 20)!r}") from None
        if not number >= self.least:
            raise InputError(f"{self.label} must be at least {self.least:,}")
        if number > self.most:
            raise InputError(f"{self.label} must be at most {self.most:,}")
        return number


METHOD = "Method"
SEARCH_FIELDS = (
    NumberField("Restarts", DEFAULT_RESTARTS, 1, MAX_RESTARTS),
    NumberField("Solutions", 3, 1, _MAX_SOLUTIONS),
    NumberField("Time limit (s)", 30.0, 0.001),
)
RANDOM_FIELDS = (
    NumberField("Variables", 3, 1),
    NumberField("Inequalities", 4, 0),
    NumberField("Disequations", 2, 0),
    NumberField("Atoms in each", 1, 1),
    NumberField("Domain length", 20, 1),
    NumberField("Tightness", 0.0, -(10**6), 10**6),
    NumberField("Problems", 1, 1),
    NumberField("Seed", 0, 0),
)
SHOWN_FIELD = NumberField("Show problem", 1, 1)


class Draw(NamedTuple):
    """A `Draw` describes random problems, and the one of them that goes into the text box."""

    family: Family
    problems: int
    seed: int
    shown: int
    """This is the index of the problem to show, counted from 0."""


class Request(NamedTuple):
    """A `Request` is one press of a button. All buttons but Solve change the text first."""

    text: str
    method: str
    restarts: int
    solutions: int
    time_limit: float
    addition: str | None = None
    removal: tuple[int, str] | None = None
    """This is the line to remove, and the constraint that the list showed for it."""
    draw: Draw | None = None
    solves_batch: bool = False

    def settings(self, budget: Budget) -> Settings:
        """Return the settings for every step of the request, so that they share one time limit."""
        return Settings(METHODS[self.method](), self.restarts, budget=budget)


def _draw(values: Mapping[str, str], is_first: bool) -> Draw:
    n, k, q, t, d, tightness, problems, seed = (field.read(values) for field in RANDOM_FIELDS)
    family = Family(n, k, q, d, t, tightness)
    for size, most, what in (
        (family.size, _MAX_WRITTEN_COEFFICIENTS, "one problem has"),
        (family.size * problems, _MAX_BATCH_COEFFICIENTS, "these problems have"),
    ):
        if size > most:
            raise InputError(f"{what} {size:,} coefficients, and the workbench takes {most:,}: use `polysa sweep`")
    return Draw(family, problems, seed, 0 if is_first else SHOWN_FIELD._replace(most=problems).read(values) - 1)


def request_from(message: Mapping[str, Any]) -> Request:
    """Read a request from the page's message, or raise InputError for a field that cannot be used."""
    action, values = message["action"], message["fields"]
    restarts, solutions, time_limit = (field.read(values) for field in SEARCH_FIELDS)
    request = Request(message["text"], values[METHOD], restarts, solutions, time_limit)
    if action == "add":
        return request._replace(addition=message["addition"])
    if action == "remove":
        if message["removal"] is None:
            raise InputError("choose a constraint from the list")
        return request._replace(removal=tuple(message["removal"]))
    if action in ("generate", "show"):
        draw = _draw(values, is_first=action == "generate")
        return request._replace(draw=draw, solves_batch=action == "generate" and draw.problems > 1)
    return request
