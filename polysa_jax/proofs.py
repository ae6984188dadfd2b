"""This module has `check` and `write_proof`. Neither needs a long proof in memory."""

from __future__ import annotations

import itertools
import operator
import os
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

from polysa_jax.formats import json_streams
from polysa_jax.formats.streams import text_of
from polysa_jax.formats.text import located, writing
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear
from polysa_jax.model.goals import exact_weights, with_goals
from polysa_jax.model.numbers import number_text, to_fraction
from polysa_jax.model.problem import Objective, Problem
from polysa_jax.model.system import System
from polysa_jax.proof import document as stored
from polysa_jax.proof.knowledge import require
from polysa_jax.proof.optima import Claim, Question
from polysa_jax.proof.refutations import Numbered, check_next, require_end
from polysa_jax.proof.solutions import Evaluation
from polysa_jax.proof.steps import ProofError

MAX_BYTES = 1 << 30
"""A proof may have this many bytes of text, which take some minutes to check."""
_OTHER_OBJECTIVE = "to check it for another objective than the problem's own, give that one to minimize or to maximize"


class Conclusion(str):
    """A `Conclusion` says what `ps.check` has proved. It is a string, and equals the status.

    That is `"sat"`, `"unsat"`, `"optimal"`, `"unattained"`, `"unbounded"` or `"infeasible"`, or else `"bound"` for a
    search that a limit stopped.

    Attributes:
        text: What is proved, in words.
        values: The value of each objective in the order of their ranks, or that of their weighted sum. For `"bound"`,
            the last one is only the value of some solution.
        value: The first of them, or None.
        bound: A value of the first objective that no solution beats, or None.

    Examples:
        >>> x = ps.real("x")
        >>> problem = ps.Problem([x < 1], maximize=x)
        >>> proved = ps.check(problem, ps.optimize(problem).proof())
        >>> proved, proved.value
        ('unattained', Fraction(1, 1))
        >>> print(proved.text)
        x comes arbitrarily near 1, and is less in every solution
    """

    text: str
    values: tuple[Fraction, ...] = ()
    value: Fraction | None = None
    bound: Fraction | None = None


def _sentence(objective: Objective, claim: Claim) -> str:
    name, value = shorten(objective.expression.text(), 80), None if claim.value is None else number_text(claim.value)
    best, worse, better = ("maximum", "less", "more") if objective.maximize else ("minimum", "more", "less")
    if claim.status == "optimal":
        return f"the {best} of {name} is {value}"
    if claim.status == "unattained":
        return f"{name} comes arbitrarily near {value}, and is {worse} in every solution"
    if claim.status == "unbounded":
        return f"{name} has no {'upper' if objective.maximize else 'lower'} bound"
    limit = "may have any value" if claim.bound is None else f"is never {better} than {number_text(claim.bound)}"
    return f"{name} {limit}{'' if value is None else f', and is {value} in one solution'}"


def _conclusion(status: str, objectives: Sequence[Objective] = (), claims: Sequence[Claim] = ()) -> Conclusion:
    proved = Conclusion(status)
    proved.text = f"the problem is {status}"
    if claims:
        binding = itertools.accumulate((not objective.independent for objective in objectives), operator.or_)
        joints = ["", *("; among those optima, " if binds else "; apart from that, " for binds in binding)]
        proved.text = "".join(map(operator.add, joints, map(_sentence, objectives, claims)))
        proved.values = tuple(to_fraction(claim.value) for claim in claims if claim.value is not None)
        bound = claims[0].bound if claims[0].status == "bound" else claims[0].value
        proved.value, proved.bound = next(iter(proved.values), None), None if bound is None else to_fraction(bound)
    return proved


def _expression(text: str, problem: Problem) -> Linear:
    from polysa_jax.formats import csp

    try:
        return csp.objective(text, problem)
    except InputError as error:
        cause = f"its objective {shorten(text)} is not one for this problem ({error.cause})"
        raise ProofError(f"{cause}; {_OTHER_OBJECTIVE}") from None


def _question(problem: Problem, data: Any, weights: Sequence[Any] | None, is_asked: bool) -> Question:
    """Return the question that the document answers.

    If `is_asked`, it must be about the problem's objectives and these weights.
    """

    def is_same(own: Objective, other: stored.StatedObjective) -> bool:
        if (own.maximize, own.independent) != (other.maximize, other.independent):
            return False
        if own.expression.text() == other.text:  # a term that is too deep to print could not be read back
            return True
        rest = own.expression - _expression(other.text, problem)
        return isinstance(rest, Linear) and rest.is_constant and not rest.constant

    stated, stated_weights = stored.objectives_of(data)
    if not is_asked:
        objectives = [Objective(_expression(text, problem), *sense) for text, *sense in stated]
        return Question.of(problem, objectives, stated_weights)
    agree = len(stated) == len(problem.objectives) and all(map(is_same, problem.objectives, stated))
    require(agree, f"the proof is about another objective; {_OTHER_OBJECTIVE}")
    question = Question.of(problem, problem.objectives, weights)
    summed = "no weights" if stated_weights is None else f"the weights {shorten(', '.join(map(str, stated_weights)))}"
    fault = f"the proof is for {summed}; give the same weights as when you optimised"
    require(stated_weights == exact_weights(weights), fault)
    return question


def _refute(systems: Iterable[System], steps: Numbered) -> None:
    try:
        for system in systems:
            check_next(system, steps, checks_unused=True)
    except LimitReached as limit:
        raise InputError(f"the proof could not be checked: {limit}") from None
    require_end(steps)


def _checked(problem: Problem, data: Any, weights: Sequence[Any] | None, is_asked: bool) -> Conclusion:
    if (status := stored.status_of(data)) == "sat":
        point = problem.system.booleans_rounded(stored.point_of(problem, data))  # 0.1.0 wrote any positive for true
        require((fault := Evaluation(problem, point).fault()) is None, str(fault))
        return _conclusion(status)
    steps = stored.steps_of(data)
    if status in ("unsat", "infeasible"):
        system = problem.system if status == "unsat" else Question.of(problem, (), None).stated.system
        _refute([system], steps)
        return _conclusion(status)
    question = _question(problem, data, weights, is_asked)
    claims = stored.claims_of(question, data, status)
    _refute(filter(None, question.to_refute(claims)), steps)
    return _conclusion(status, question.goals, claims)


def check(
    problem: Problem,
    document: Mapping[str, Any] | str | os.PathLike[str],
    *,
    minimize: Any = None,
    maximize: Any = None,
    weights: Sequence[Any] | None = None,
    given: Any = None,
) -> Conclusion:
    """Verify a saved solution, refutation or optimum in exact arithmetic, without loading JAX.

    It searches for nothing, except that CaDiCaL must find the reasoning behind the lemmas in a proof of an old version.

    Args:
        problem: The problem that the document is about.
        document: What `proof()` returned, or its JSON text, or the `pathlib.Path` of a file that holds it. A file is
            read a step at a time. It may be compressed, and may hold up to 1 GiB of text.
        minimize: The objectives that were given to `ps.optimize` in place of the problem's own. A problem without any
            takes those that the document states.
        maximize: The same for objectives to maximise.
        weights: Those that were given to `ps.optimize`, if it summed the objectives.
        given: The values of the problem's parameters, for one scenario.

    Returns:
        The status that the document proves, as a string that also has the values and a sentence.

    Raises:
        ProofError: If the document is wrong, or is about another problem. The message names the step that fails.
        InputError: If this is no proof document at all, or if it is too large.

    Examples:
        >>> x = ps.real("x", 0, 9)
        >>> problem = ps.Problem([x <= 2, x >= 3])
        >>> ps.check(problem, ps.solve(problem).proof())
        'unsat'
        >>> problem = ps.Problem([(x <= 2) | (x >= 7), x >= 3], minimize=x)
        >>> ps.check(problem, ps.optimize(problem).proof()).text
        'the minimum of x is 7'
    """
    # An LP or MPS file always has an objective, which may be empty.
    has_own = any(one.expression.terms or one.expression.constant for one in problem.objectives)
    is_asked = has_own or any(one is not None for one in (minimize, maximize, weights))
    problem = with_goals(problem, minimize, maximize)
    (problem := problem if given is None else problem.with_values(given)).refuse_parameters()
    if isinstance(document, os.PathLike):
        with located(file=os.fspath(document)), text_of(document, MAX_BYTES) as chunks:
            return _checked(problem, json_streams.read(chunks, "steps"), weights, is_asked)
    if not isinstance(text := document, str):
        return _checked(problem, document, weights, is_asked)
    if len(text) > MAX_BYTES:
        raise InputError(f"the proof is past the limit of {MAX_BYTES >> 20:,} MiB")
    if not text.lstrip("\ufeff \t\r\n").startswith("{") and os.path.exists(text[:4096].replace("\0", "")):
        raise InputError(f"a string is taken for the proof's text; to read a file, pass pathlib.Path({text!r})")
    return _checked(problem, json_streams.read(lambda: [text], "steps"), weights, is_asked)


def write_proof(answer: Any, path: str | os.PathLike[str], *, time_limit: float | None = None) -> None:
    """Write the proof of an answer to a file, a step at a time, so that a long one needs little memory.

    Args:
        answer: A `Result` or an `Optimum`.
        path: The file. It is compressed if its name ends in `.gz`, `.bz2` or `.xz`. A failure leaves an earlier file
            as it was.
        time_limit: The most seconds to spend on making the proof.

    Raises:
        InputError: If the answer has no proof, if the time limit is reached, or if the file cannot be written.

    Examples:
        >>> import pathlib, tempfile
        >>> problem = ps.Problem([3 * (n := ps.integer("n")) <= 10], maximize=n)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     ps.write_proof(ps.optimize(problem), path := pathlib.Path(folder, "proof.json"))
        ...     ps.check(problem, path).text
        'the maximum of n is 3'
    """
    if not hasattr(answer, "_document"):
        raise InputError(f"expected a Result or an Optimum, such as out[i] of a batch, not {shorten(repr(answer))}")
    document: stored.Document = answer._document(time_limit)
    with writing(path) as file:
        json_streams.write(file, document.head, "steps", document.make_steps and document.each_step, MAX_BYTES)
