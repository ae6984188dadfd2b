"""This module runs an SMT-LIB script, and answers each command as the standard says."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from polysa_jax import __version__
from polysa_jax.cli.smtlib_options import Options
from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.formats.smtlib.goals import merged
from polysa_jax.formats.smtlib.script import CHECKS, Script
from polysa_jax.formats.smtlib.sexpr import Node, text_of
from polysa_jax.formats.smtlib.sorts import Term, bare, sort_of
from polysa_jax.formats.smtlib.terms import malformed
from polysa_jax.formats.smtlib.writer import declared_sort, numeral, symbol
from polysa_jax.formats.text import located
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.formulas import Formula
from polysa_jax.model.numbers import ZERO
from polysa_jax.model.problem import Problem
from polysa_jax.model.system import Row
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.solvers.results import Result, Solution
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_with

if TYPE_CHECKING:
    from polysa_jax.queries.ranked import Approached

_NEW_QUESTIONS = ("assert", "assert-soft", "pop", "reset", "reset-assertions", "minimize", "maximize")
_CHANGES = (*_NEW_QUESTIONS, "push", "declare-fun", "declare-const")
_NEEDS_A_MODEL = ("get-model", "get-value", "get-assignment", "get-objectives", "eval")


def _string(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def error_response(message: object) -> str:
    return f"(error {_string(str(message))})"


def _value_text(found: Approached, sort: str) -> str:
    if found.status == OptimumStatus.UNKNOWN:
        return "unknown"
    if found.status == OptimumStatus.UNBOUNDED:
        return "oo" if found.value > 0 else "(- oo)"
    text = numeral(found.value, sort)
    return f"({'+' if found.side > 0 else '-'} {text} epsilon)" if found.side else text


class Interpreter:
    """An `Interpreter` runs a script, and gives each response to `say`. `text` is the script, if that is in memory."""

    def __init__(self, settings: Settings, say: Callable[[str], None], text: str = "", relax: bool = False) -> None:
        self.settings, self.say, self.script = settings, say, Script(text, relax)
        self.options = Options(settings.seed)
        self.statuses: list[Status] = []
        self.reason: str | None = None
        """This says why the first unknown answer was unknown."""
        self.last_reason: str | None = None
        self.last: Result | None = None
        self.is_current = self.was_asked = False
        """These say whether the last result is about the present assertions, and whether anything was asked."""
        self.optima: Sequence[Approached] = ()
        self.front: list[list[Row]] = []
        """Under pareto priority, this has a clause for each optimum that was given since the question last changed."""
        self.assumptions: list[Constraint] = []

    def run(self, chunks: Iterable[str]) -> None:
        for command in self.script.run(chunks):
            self.is_current &= command[0] not in _CHANGES
            if command[0] in _NEW_QUESTIONS:
                self.front, self.last_reason = [], None
            self.was_asked |= command[0].startswith(("check-sat", "get-", "echo", "eval"))
            with located(command.line):
                response = self.respond(command)
            if response is not None or self.options[":print-success"] == "true":
                self.say("success" if response is None else response)
            if command[0] == "reset":
                self.options = Options(self.settings.seed)

    def check(self, assumptions: list[Constraint]) -> str:
        problem, settings = (
            self.script.problem(assumptions),
            replace(self.settings, seed=int(self.options[":random-seed"])),
        )
        if [one.name for one in assumptions] != [one.name for one in self.assumptions]:
            self.front = []
        result, self.optima, self.assumptions = solve_with(problem, settings), (), assumptions
        status, reason, self.last, self.is_current = result.status, result.reason, result, True
        if problem.objectives and status == Status.SAT:
            from polysa_jax.cli.smtlib_optima import next_on_front, ranked_or_boxed  # few scripts need the optimisers

            if self.script.priority == "pareto" and len(problem.objectives) > 1:
                point, self.optima, reason = next_on_front(problem, settings, self.front)
            else:
                point, self.optima, reason = ranked_or_boxed(problem, settings, result.outcome)
            if point is not None:
                self.last = replace(result, outcome=Outcome(point))
            else:  # the assertions still have their solution, which is what a proof shows
                status, self.is_current = Status.UNKNOWN if reason else Status.UNSAT, False
                self.front = self.front if reason else []
        self.reason, self.last_reason = self.reason or reason, reason
        self.statuses.append(status)
        return str(status)

    def respond(self, command: Node) -> str | None:
        current = self.last if self.is_current else None
        match command:
            case [head, *_] if head in CHECKS:
                return self.check(self.script.assumptions(command))
            case ["set-option", str(key), value]:
                return None if self.options.accept(key, value) else "unsupported"
            case ["set-option", *_]:
                return "unsupported"
            case ["get-option", str(key)]:
                return self.options.get(key, "unsupported")
            case ["echo", str(text)]:
                return text_of(text)
            case ["get-info", str(key)]:
                facts = {
                    ":name": _string("polysa"),
                    ":version": _string(__version__),
                    ":authors": _string("the polysa_jax project"),
                    ":error-behavior": "immediate-exit",
                    ":assertion-stack-levels": str(sum(level.depth for level in self.script.levels)),
                    ":reason-unknown": self.last_reason and _string(self.last_reason),
                }
                return f"({key} {fact})" if (fact := facts.get(key)) else "unsupported"
            case ["get-unsat-core" | "get-unsat-assumptions" as head]:
                if current is None or current.status != Status.UNSAT:
                    return error_response("there is no core: the last check-sat was not unsat")
                blamed = [one for one in current.conflict if head == "get-unsat-core" or one in self.assumptions]
                names = (one.name if one in self.assumptions else symbol(one.name) for one in blamed if one.name)
                return f"({' '.join(names)})"
            case [head, *_] if head in _NEEDS_A_MODEL:
                if current is None or current.solution is None:
                    return error_response("there is no model: the last check-sat was not sat")
                return self.from_model(command, self.extended(current.solution))
            case [head, *_] if head.startswith("get-"):
                return "unsupported"
            case ["echo", *_]:
                raise malformed(command)
        return None

    def extended(self, solution: Solution) -> Solution:
        """Return the model, with values for the hidden variables of the terms that were defined after the check."""
        known = solution.problem.variables
        later = self.script.variables[len(known) :]
        if not later:
            return solution
        solution = Solution(Problem((), [known, later]), [*solution.point[: len(known)], *[ZERO] * len(later)])
        solution.point = point = list(solution.point)
        for column, variable in enumerate(later, len(known)):
            point[column] = self.script.operators.definitions[variable].value(solution)
        return solution

    def from_model(self, command: Node, solution: Solution) -> str:
        def text_for(term: Term) -> str:
            if isinstance(term, Formula):
                return str(solution.satisfies(term)).lower()
            return numeral(solution[bare(term)], sort_of(term))

        def value_text(item: Any) -> str:
            return text_for(self.script.value(item, solution))

        match command:
            case ["get-value", list(items)]:
                return "(" + "\n ".join(f"({text_of(item)} {value_text(item)})" for item in items) + ")"
            case ["eval", item]:
                return value_text(item)
            case ["get-assignment"]:
                labels = ((name, term) for name, term in self.script.labels.items() if isinstance(term, Formula))
                return "(" + "\n ".join(f"({symbol(name)} {text_for(term)})" for name, term in labels) + ")"
            case ["get-model"]:
                lines = []
                for name, value in solution.items():
                    sort = declared_sort(solution.problem.variables[solution.problem.columns[name]])
                    text = f"{sort} {str(bool(value)).lower() if sort == 'Bool' else numeral(value, sort)}"
                    lines.append(f"  (define-fun {name if name == '||' else symbol(name)} () {text})")
                return "\n".join(["(", *lines, ")"])
            case ["get-objectives"]:
                lines = []
                for goal, found in zip(merged(self.script.goals), self.optima, strict=False):
                    name = symbol(goal.text) if goal.is_soft and goal.text else goal.text
                    lines.append(f" ({name} {_value_text(found, goal.sort)})")
                return "\n".join(["(objectives", *lines, ")"])
        return error_response(f"malformed {command[0]}")
