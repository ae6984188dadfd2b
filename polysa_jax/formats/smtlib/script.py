"""The assertion stack of a script. Commands that need a solver or an output are handed to the caller."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sized
from typing import Any

from polysa_jax.formats.smtlib.sexpr import Node, commands, text_of
from polysa_jax.formats.smtlib.terms import Macro, Term, Terms, malformed, sort_of
from polysa_jax.formats.text import located
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable, boolean, real
from polysa_jax.model.formulas import Formula
from polysa_jax.model.problem import Constraint, Objective, Problem

CHECKS = ("check-sat", "check-sat-assuming", "check-sat-using")
_QUERIES = ("echo", "exit", "set-option", "set-info", "set-logic", "eval")
_REFUSED = {
    "declare-sort": "uninterpreted sorts",
    "declare-datatype": "datatypes",
    "declare-datatypes": "datatypes",
    "define-fun-rec": "recursive functions",
    "define-funs-rec": "recursive functions",
    "assert-soft": "soft constraints",
}


class Script:
    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self.terms = Terms(self._define)
        self.variables: list[Variable] = []
        self.constraints: list[Constraint] = []
        self.objectives: list[Objective] = []
        self.objective_texts: list[str] = []
        self.sorts = {"Real": "Real", "Bool": "Bool"}
        self.levels: list[tuple[int, list[int]]] = []
        """For each push, how many levels it stands for and the sizes to go back to."""
        self.global_declarations = False
        self.line = 0

    def _define(self, variable: Variable, formula: Formula) -> None:
        self.variables.append(variable)
        self.constraints.append(Constraint(formula, line=self.line, hidden=True))

    def run(self, chunks: Iterable[str]) -> Iterator[Node]:
        """Carry out each command that changes the assertions, and yield every command."""
        for command in commands(chunks):
            with located(command.line):
                self.line = command.line
                if not command or not isinstance(command[0], str):
                    raise malformed(command)
                self.execute(command)
            yield command
            if command[0] == "exit":
                return

    def execute(self, command: Node) -> None:
        match command:
            case ["declare-const", str(name), sort] | ["declare-fun", str(name), [], sort]:
                is_real = self.sort(sort) == "Real"
                self.bind(name, term := real(str(name) or "||") if is_real else boolean(str(name) or "||"))
                self.variables += (term if isinstance(term, Linear) else term.difference).variables()
            case ["declare-fun", str(name), list(), _]:
                raise InputError(f"{shorten(name)} takes arguments: uninterpreted functions are not supported")
            case ["define-const", str(name), sort, body] | ["define-fun", str(name), [], sort, body]:
                self.bind(name, self.term(body, self.sort(sort)))
            case ["define-fun", str(name), list(parameters), sort, body]:
                self.sort(sort)
                if not all(isinstance(one, list) and len(one) == 2 and isinstance(one[0], str) for one in parameters):
                    raise malformed(command)
                self.bind(name, Macro([(parameter, self.sort(kind)) for parameter, kind in parameters], body))
            case ["define-sort", str(name), [], sort]:
                self.sorts[name] = self.sort(sort)
            case ["assert", body]:
                formula: Any = self.term(body, "Bool")
                label = next((name for name, term in reversed(self.terms.named) if term is formula), None)
                self.constraints.append(Constraint(formula, label, command.line))
            case ["minimize" | "maximize" as sense, body, *_]:
                expression: Any = self.term(body, "Real")
                self.objectives.append(Objective(expression, sense == "maximize"))
                self.objective_texts.append(text_of(body))
            case ["push" | "pop" as action, *counts] if len(counts) < 2:
                count = counts[0] if counts else "1"
                if not (isinstance(count, str) and count.isdecimal() and len(count) < 15):
                    raise malformed(command)
                (self.push if action == "push" else self.pop)(int(count))
            case ["reset"]:
                self.reset()
            case ["reset-assertions"]:
                self.levels = []
                self.cut_back([0, 0, 0, 0, 2])
            case ["set-option", ":global-declarations" | ":global-decls", value]:
                self.global_declarations = value == "true"
            case [head, *_] if head in _REFUSED:
                raise InputError(f"{head}: {_REFUSED[head]} are not supported")
            case [head, *_] if head not in (*CHECKS, *_QUERIES) and not head.startswith("get-"):
                raise InputError(f"unknown or malformed command {shorten(text_of(command))}")

    def sort(self, sort: Any) -> str:
        if isinstance(sort, str) and sort in self.sorts:
            return self.sorts[sort]
        raise InputError(f"the sort {shorten(text_of(sort))} is not supported: only Real and Bool are")

    def bind(self, name: str, value: Term | Macro) -> None:
        if name in self.terms.symbols or name in ("true", "false"):
            raise InputError(f"{shorten(name)} is declared twice")
        self.terms.symbols[str(name)] = value

    def term(self, body: Any, sort: str) -> Term:
        self.terms.named = []
        value = self.terms.evaluate(body)
        if sort_of(value) != sort:
            raise InputError(f"{shorten(text_of(body))} is {sort_of(value)}, where {sort} belongs")
        for name, named in self.terms.named:
            self.bind(name, named)
        return value

    def push(self, count: int) -> None:
        if count:
            tables: tuple[Sized, ...] = (
                self.variables,
                self.constraints,
                self.objectives,
                self.terms.symbols,
                self.sorts,
            )
            self.levels.append((count, list(map(len, tables))))

    def pop(self, count: int) -> None:
        while count:
            if not self.levels:
                raise InputError("pop without a matching push")
            depth, sizes = self.levels.pop()
            self.cut_back(sizes)
            self.push(max(0, depth - count))
            count = max(0, count - depth)

    def cut_back(self, sizes: list[int]) -> None:
        variables, constraints, objectives, symbols, sorts = sizes
        dropped = self.constraints[constraints:]
        del self.constraints[constraints:], self.objectives[objectives:], self.objective_texts[objectives:]
        if self.global_declarations:
            self.constraints += [constraint for constraint in dropped if constraint.hidden]
            return
        del self.variables[variables:]
        for table, size in ((self.terms.symbols, symbols), (self.sorts, sorts)):
            while len(table) > size:
                table.popitem()
        self.terms.shared.clear()

    def assumptions(self, check: Node) -> list[Constraint]:
        if check[0] != "check-sat-assuming":
            items = check[1:] if check[0] == "check-sat" else []
        elif len(check) == 2 and isinstance(check[1], Node):
            items = check[1]
        else:
            raise InputError(malformed(check).cause, check.line)
        with located(check.line):
            return [Constraint(self.term(item, "Bool"), text_of(item), check.line) for item in items]  # type: ignore[arg-type]

    def problem(self, assumptions: Iterable[Constraint] = ()) -> Problem:
        return Problem([self.constraints, assumptions], self.variables, objectives=self.objectives)

    def value(self, item: Any, decide: Callable[[Formula], bool]) -> Term:
        """A term for `get-value`: conditions are decided by the model, so nothing new is defined."""
        self.terms.decide = decide
        try:
            return self.terms.evaluate(item)
        finally:
            self.terms.decide = None


def parse(text: str) -> Problem:
    """The assertions at the last `check-sat`, or at the end if there is none."""
    script, last = Script(), None
    for command in script.run([text]):
        if command[0] in CHECKS:
            assumptions = script.assumptions(command)
            last = [*script.constraints, *assumptions], list(script.variables), list(script.objectives)
    return script.problem() if last is None else Problem(last[0], last[1], objectives=last[2])
