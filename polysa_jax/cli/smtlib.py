"""Runs an SMT-LIB script, answering each command as other solvers do."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from polysa_jax import __version__
from polysa_jax.formats.smtlib.script import CHECKS, Script
from polysa_jax.formats.smtlib.sexpr import Node, text_of
from polysa_jax.formats.smtlib.writer import numeral, symbol
from polysa_jax.formats.text import located
from polysa_jax.model.formulas import Formula
from polysa_jax.model.problem import Constraint
from polysa_jax.solvers.methods import Settings
from polysa_jax.solvers.outcome import Outcome, Status
from polysa_jax.solvers.queries.optimize import Optimum, optimize_with
from polysa_jax.solvers.queries.optimum import OptimumStatus
from polysa_jax.solvers.results import Result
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


def _string(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


class Interpreter:
    """Options are accepted and ignored, but for `:print-success`; none names a file that we would open."""

    def __init__(self, settings: Settings, say: Callable[[str], None]) -> None:
        self.settings, self.say, self.script = settings, say, Script()
        self.results: list[Result] = []
        self.current: Result | None = None
        self.optimum: Optimum | None = None
        self.assumptions: list[Constraint] = []
        self.print_success = False

    def run(self, chunks: Iterable[str], always_check: bool) -> list[Result]:
        for command in self.script.run(chunks):
            with located(command.line):
                if command[0] in _CHANGES:
                    self.current = None
                response = self.respond(command)
            if response is not None or self.print_success:
                self.say("success" if response is None else response)
        if always_check and not self.results:
            self.say(self.check([]))
        return self.results

    def check(self, assumptions: list[Constraint]) -> str:
        problem = self.script.problem(assumptions)
        result, self.optimum, self.assumptions = solve_with(problem, self.settings), None, assumptions
        if problem.objectives and result.status == Status.SAT:
            self.optimum = optimize_with(problem, self.settings, first=result.outcome)
            assert self.optimum.solution is not None
            result = replace(result, outcome=Outcome(self.optimum.solution.point))
        self.results.append(result)
        self.current = result
        return str(result.status)

    def respond(self, command: Node) -> str | None:
        match command:
            case [head, *_] if head in CHECKS:
                return self.check(self.script.assumptions(command))
            case ["set-option", ":print-success", value]:
                self.print_success = value == "true"
            case ["echo", str(text)]:
                return text[1:-1].replace('""', '"') if text.startswith('"') else text
            case ["get-info", str(key)]:
                reason = self.current and self.current.reason
                facts = {":name": "polysa", ":version": __version__, ":reason-unknown": reason}
                return f"({key} {_string(fact)})" if (fact := facts.get(key)) else "unsupported"
            case ["get-unsat-core" | "get-unsat-assumptions" as head]:
                if self.current is None or self.current.status != Status.UNSAT:
                    return '(error "there is no core: the last check-sat was not unsat")'
                blamed = [one for one in self.current.conflict if head == "get-unsat-core" or one in self.assumptions]
                names = (one.name if one in self.assumptions else symbol(one.name) for one in blamed if one.name)
                return f"({' '.join(names)})"
            case ["get-model" | "get-value" | "get-objectives" | "eval", *_]:
                if self.current is None or self.current.solution is None:
                    return '(error "there is no model: the last check-sat was not sat")'
                return self.from_model(command, self.current.solution)
            case [head, *_] if head.startswith("get-"):
                return "unsupported"
        return None

    def from_model(self, command: Node, solution: Any) -> str:
        def value_text(item: Any) -> str:
            term = self.script.value(item, solution.satisfies)
            if isinstance(term, Formula):
                return "true" if solution.satisfies(term) else "false"
            return numeral(solution[term])

        match command:
            case ["get-value", list(items)]:
                return "(" + "\n ".join(f"({text_of(item)} {value_text(item)})" for item in items) + ")"
            case ["eval", item]:
                return value_text(item)
            case ["get-model"]:
                lines = []
                for name, value in solution.items():
                    boolean = solution.problem.variables[solution.problem.columns[name]].boolean
                    text = f"Bool {'true' if value else 'false'}" if boolean else f"Real {numeral(value)}"
                    lines.append(f"  (define-fun {symbol(name)} () {text})")
                return "\n".join(["(", *lines, ")"])
            case ["get-objectives"]:
                return "\n".join(["(objectives", *self.objective_lines(solution.problem.objectives), ")"])
        return f"(error {_string(f'malformed {command[0]}')})"

    def objective_lines(self, objectives: Any) -> list[str]:
        if (optimum := self.optimum) is None:
            return []
        texts = list(map(numeral, optimum.values))
        if optimum.status == OptimumStatus.UNBOUNDED:
            texts.append("oo" if objectives[len(texts)].maximize else "(- oo)")
        elif optimum.status == OptimumStatus.UNATTAINED:
            texts[-1] = f"({'-' if objectives[len(texts) - 1].maximize else '+'} {texts[-1]} epsilon)"
        elif optimum.status == OptimumStatus.UNKNOWN:
            texts[-1] = "unknown"
        return [f" ({name} {text})" for name, text in zip(self.script.objective_texts, texts, strict=False)]
