"""Runs an SMT-LIB script, answering each command as the standard says."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from polysa_jax import __version__
from polysa_jax.cli.smtlib_options import Options
from polysa_jax.exact.optimum import OptimumStatus
from polysa_jax.formats.smtlib.script import CHECKS, Script
from polysa_jax.formats.smtlib.sexpr import Node, text_of
from polysa_jax.formats.smtlib.terms import malformed
from polysa_jax.formats.smtlib.writer import numeral, symbol
from polysa_jax.formats.text import located
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.formulas import Formula
from polysa_jax.model.numbers import ZERO, exact
from polysa_jax.model.problem import Problem
from polysa_jax.proof.outcome import Outcome, Status
from polysa_jax.queries.optimize import Optimum, optimize_with
from polysa_jax.queries.ranked import Approached, approached
from polysa_jax.solvers.results import Result, Solution
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_with

_CHANGES = (
    "assert",
    "push",
    "pop",
    "reset",
    "reset-assertions",
    "declare-fun",
    "declare-const",
    "minimize",
    "maximize",
)
_NEEDS_A_MODEL = ("get-model", "get-value", "get-assignment", "get-objectives", "eval")


def _string(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def error_response(message: object) -> str:
    return f"(error {_string(str(message))})"


def _value_text(found: Approached) -> str:
    if found.status == OptimumStatus.UNKNOWN:
        return "unknown"
    if found.status == OptimumStatus.UNBOUNDED:
        return "oo" if found.value > 0 else "(- oo)"
    return f"({'+' if found.side > 0 else '-'} {numeral(found.value)} epsilon)" if found.side else numeral(found.value)


def _optimum_texts(problem: Problem, optimum: Optimum, settings: Settings) -> list[str]:
    """The value of each ranked objective."""
    objectives, status = problem.objectives, optimum.status
    proved = optimum.values if status in (OptimumStatus.OPTIMAL, OptimumStatus.UNBOUNDED) else optimum.values[:-1]
    texts, left = list(map(numeral, proved)), len(objectives) - len(proved)
    if status in (OptimumStatus.OPTIMAL, OptimumStatus.UNKNOWN):
        return texts + ["unknown"] * left
    if left > 1:
        return list(map(_value_text, approached(problem, settings)))
    better = 1 if objectives[-1].maximize else -1
    last = (better,) if status == OptimumStatus.UNBOUNDED else (optimum.values[-1], -better)
    return [*texts, _value_text(Approached(status, *last))]


class Interpreter:
    """`say` gets each response. `text` is the whole script, if that is held in memory."""

    def __init__(self, settings: Settings, say: Callable[[str], None], text: str = "") -> None:
        self.settings, self.say, self.script = settings, say, Script(text)
        self.options = Options(settings.seed)
        self.statuses: list[Status] = []
        self.reason: str | None = None
        """Why the first unknown answer was unknown."""
        self.last: Result | None = None
        self.is_current = self.was_asked = False
        """Whether the last result is about the assertions as they stand; whether any command had an answer."""
        self.optima: list[str] = []
        self.assumptions: list[Constraint] = []

    def run(self, chunks: Iterable[str]) -> None:
        for command in self.script.run(chunks):
            self.is_current &= command[0] not in _CHANGES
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
        result, self.optima, self.assumptions = solve_with(problem, settings), [], assumptions
        self.reason = self.reason or result.reason
        if problem.objectives and result.status == Status.SAT:
            result = replace(result, outcome=self.optimized(problem, settings, result.outcome))
        self.statuses.append(result.status)
        self.last, self.is_current = result, True
        return str(result.status)

    def optimized(self, problem: Problem, settings: Settings, first: Outcome) -> Outcome:
        """Under box priority each objective is optimised alone, and the model is that of the first."""
        goals, points = problem.objectives, []
        for ranked in [(goal,) for goal in goals] if goals[0].independent else [goals]:
            asked = Problem.assembled(problem.constraints, problem.system, ranked)
            optimum = optimize_with(asked, settings, first=first)
            self.optima += _optimum_texts(asked, optimum, settings)
            points.append(first.point if optimum.solution is None else optimum.solution.point)
        return Outcome(points[0])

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
                    ":reason-unknown": current and current.reason and _string(current.reason),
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
        """The model, with values for the hidden variables of the terms that were defined after the check."""
        known = solution.problem.variables
        later = self.script.variables[len(known) :]
        if not later:
            return solution
        solution = Solution(Problem((), [known, later]), [*solution.point[: len(known)], *[ZERO] * len(later)])
        solution.point = point = list(solution.point)
        for column, variable in enumerate(later, len(known)):
            condition, then, otherwise, _ = self.script.operators.definitions[variable]
            point[column] = exact(solution[then if solution.satisfies(condition) else otherwise])
        return solution

    def from_model(self, command: Node, solution: Solution) -> str:
        def text_for(term: Any) -> str:
            return str(solution.satisfies(term)).lower() if isinstance(term, Formula) else numeral(solution[term])

        def value_text(item: Any) -> str:
            return text_for(self.script.value(item, solution.satisfies))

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
                    boolean = solution.problem.variables[solution.problem.columns[name]].boolean
                    text = f"Bool {'true' if value else 'false'}" if boolean else f"Real {numeral(value)}"
                    lines.append(f"  (define-fun {name if name == '||' else symbol(name)} () {text})")
                return "\n".join(["(", *lines, ")"])
            case ["get-objectives"]:
                pairs = zip(self.script.objective_texts, self.optima, strict=False)
                return "\n".join(["(objectives", *(f" ({name} {text})" for name, text in pairs), ")"])
        return error_response(f"malformed {command[0]}")
