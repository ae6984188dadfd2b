"""The assertion stack of a script. Commands that need a solver or an output are handed to the caller."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import replace
from typing import Any, Generic, NamedTuple, TypeVar

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.smtlib.operators import Operators
from polysa_jax.formats.smtlib.sexpr import Node, commands, text_of
from polysa_jax.formats.smtlib.sorts import CORE_SYMBOLS, Term, sort_of
from polysa_jax.formats.smtlib.terms import Macro, Terms, malformed, require_symbol
from polysa_jax.formats.text import located
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable, boolean, real
from polysa_jax.model.formulas import Formula
from polysa_jax.model.problem import Objective, Problem

CHECKS = ("check-sat", "check-sat-assuming", "check-sat-using")
_QUERIES = ("echo", "exit", "set-option", "set-info", "set-logic", "eval")
_MODEL_NOTES = ("model-add", "model-del")
"""z3 prints these after a check. They say how it rebuilds a model, and assert nothing."""
_REFUSED = {
    "declare-sort": "uninterpreted sorts",
    "declare-datatype": "datatypes",
    "declare-datatypes": "datatypes",
    "define-fun-rec": "recursive functions",
    "define-funs-rec": "recursive functions",
    "assert-soft": "soft constraints",
}
_Item = TypeVar("_Item")


class _Stack(list[_Item], Generic[_Item]):
    """A list that can recall an earlier state, at the cost of only what has been cut from that since."""

    def __init__(self) -> None:
        self.mark()

    def mark(self) -> None:
        self._kept = len(self)
        self._cut: list[list[_Item]] = []

    def cut(self, size: int) -> None:
        if size < self._kept:
            self._cut.append(self[size : self._kept])
            self._kept = size
        del self[size:]

    def marked(self) -> list[_Item]:
        return [*self[: self._kept], *itertools.chain.from_iterable(reversed(self._cut))]


class _Level(NamedTuple):
    """What to go back to. One `push` may stand for several levels."""

    depth: int
    sizes: list[int]
    expanded: int
    footprint: int


class Script:
    def __init__(self, text: str = "") -> None:
        """`text` is the whole script, if that is held in memory."""
        self.footprint = Footprint(text)
        if "pop" not in text and "reset" not in text:
            self.footprint.expect(terms=text.count("(assert") + text.count("(de"))
        self.operators = Operators(self._define, self.footprint)
        self.sorts = {"Real": "Real", "Bool": "Bool"}
        self.terms = Terms(self.operators, self.sorts)
        self.variables: _Stack[Variable] = _Stack()
        self.constraints: _Stack[Constraint] = _Stack()
        self.objectives: _Stack[Objective] = _Stack()
        self.objective_texts: list[str] = []
        self.labels: dict[str, Term] = {}
        """The terms that `:named` has named."""
        self.levels: list[_Level] = []
        self.global_declarations = self.independent_objectives = False
        self.line = 0
        self._empty = self._level(0)

    def _define(self, variable: Variable, formula: Formula) -> None:
        self.variables.append(variable)
        self.constraints.append(Constraint(formula, line=self.line, hidden=True))

    def run(self, chunks: Iterable[str]) -> Iterator[Node]:
        """Carry out each command that changes the assertions, and yield every command."""
        for command, words in commands(chunks, self.footprint):
            with located(command.line):
                self.line = command.line
                if not command or not isinstance(command[0], str):
                    raise malformed(command)
                is_held = command[0] in ("assert", "define-const", "define-fun", "minimize", "maximize")
                self.footprint.add(words=words * is_held)
                self.execute(command)
                if is_held and not (command[0] == "define-fun" and command[2]):  # only a macro keeps its words
                    self.footprint.add(terms=1, words=-words)
            yield command
            if command[0] == "exit":
                return

    def execute(self, command: Node) -> None:
        match command:
            case ["declare-const", str(name), sort] | ["declare-fun", str(name), [], sort]:
                is_real = self.sort(sort) == "Real"
                self.bind(name, term := real(str(name) or "||") if is_real else boolean(str(name) or "||"))
                self.footprint.add(variables=1, terms=1)
                self.variables.extend((term if isinstance(term, Linear) else term.difference).variables())
            case ["declare-fun", str(name), list(), _]:
                raise InputError(f"{shorten(name)} takes arguments: uninterpreted functions are not supported")
            case ["define-const", str(name), sort, body] | ["define-fun", str(name), [], sort, body]:
                self.bind(name, self.term(body, self.sort(sort)))
            case ["define-fun", str(name), list(parameters), sort, body]:
                if not all(isinstance(one, list) and len(one) == 2 and isinstance(one[0], str) for one in parameters):
                    raise malformed(command)
                self.define_macro(name, parameters, self.sort(sort), body)
            case ["define-sort", str(name), [], sort]:
                if self.sorts.setdefault(name, self.sort(sort)) != self.sort(sort):
                    raise InputError(f"the sort {shorten(name)} is declared twice")
            case ["assert", body]:
                formula: Any = self.term(body, "Bool")
                label = next((str(name) for name, term in reversed(self.terms.named) if term is formula), None)
                self.constraints.append(Constraint(formula, label, command.line))
            case ["minimize" | "maximize" as sense, body, *attributes]:
                if attributes and (attributes[0] != ":id" or len(attributes) != 2):
                    raise InputError(f"{sense}: the attributes {shorten(text_of(attributes))} are not supported")
                expression: Any = self.term(body, "Real")
                self.objectives.append(Objective(expression, sense == "maximize"))
                self.objective_texts.append(text_of(body))
            case ["push" | "pop" as action, *counts] if len(counts) < 2:
                count = counts[0] if counts else "1"
                if not (isinstance(count, str) and count.isdecimal() and len(count) < 15):
                    raise malformed(command)
                (self.push if action == "push" else self.pop)(int(count))
            case ["reset" | "reset-assertions" as head]:
                if head == "reset":
                    self.global_declarations = self.independent_objectives = False
                self.levels = []
                self.cut_back(self._empty)
            case ["set-option", ":global-declarations" | ":global-decls", value]:
                self.global_declarations = value == "true"
            case ["set-option", ":opt.priority", value]:
                if (priority := text_of(value).strip('"|')) not in ("lex", "box"):
                    raise InputError(f":opt.priority {shorten(priority)} is not supported: use lex or box")
                self.independent_objectives = priority == "box"
            case [head, *_] if head in _REFUSED:
                raise InputError(f"{head}: {_REFUSED[head]} are not supported")
            case [head, *_] if head not in (*CHECKS, *_QUERIES, *_MODEL_NOTES) and not head.startswith("get-"):
                raise InputError(f"unknown or malformed command {shorten(text_of(command))}")

    def sort(self, sort: Any) -> str:
        if isinstance(sort, str) and sort in self.sorts:
            return self.sorts[sort]
        raise InputError(f"the sort {shorten(text_of(sort))} is not supported: only Real and Bool are")

    def bind(self, name: str, value: Term | Macro) -> None:
        if name in self.terms.symbols or name in ("true", "false"):
            raise InputError(f"{shorten(name)} is declared twice")
        self.terms.symbols[require_symbol(name)] = value

    def define_macro(self, name: str, parameters: list[Any], sort: str, body: Any) -> None:
        if name in CORE_SYMBOLS:
            raise InputError(f"{name} is built in, and cannot be defined again")
        if len({parameter for parameter, _ in parameters}) < len(parameters):
            raise InputError(f"two parameters of {shorten(name)} share a name")
        typed = [(require_symbol(parameter), self.sort(kind)) for parameter, kind in parameters]
        self.terms.check(name, macro := Macro(typed, sort, body, len(self.terms.symbols)))
        self.bind(name, macro)

    def term(self, body: Any, sort: str) -> Term:
        self.terms.named = []
        value = self.terms.evaluate(body)
        if sort_of(value) != sort:
            raise InputError(f"{shorten(text_of(body))} is {sort_of(value)}, where {sort} belongs")
        for name, named in self.terms.named:
            self.bind(name, named)
            self.labels[name] = named
        return value

    def _tables(self) -> tuple[dict[Any, Any], ...]:
        return self.terms.symbols, self.sorts, self.labels, self.operators.definitions

    def _level(self, depth: int) -> _Level:
        held: tuple[Sized, ...] = (self.variables, self.constraints, self.objectives, *self._tables())
        return _Level(depth, list(map(len, held)), self.operators.expanded, self.footprint.used)

    def push(self, count: int) -> None:
        if count:
            self.levels.append(self._level(count))
            self.footprint.add(terms=1)

    def pop(self, count: int) -> None:
        while count:
            if not self.levels:
                raise InputError("pop without a matching push")
            level = self.levels.pop()
            self.cut_back(level)
            self.push(max(0, level.depth - count))
            count = max(0, count - level.depth)

    def cut_back(self, level: _Level) -> None:
        variables, constraints, objectives, *sizes = level.sizes
        dropped = self.constraints[constraints:]
        self.constraints.cut(constraints)
        self.objectives.cut(objectives)
        del self.objective_texts[objectives:]
        self.operators.expanded = level.expanded
        if self.global_declarations:
            self.constraints.extend(constraint for constraint in dropped if constraint.hidden)
            return
        self.variables.cut(variables)
        for table, size in zip(self._tables(), sizes, strict=True):
            while len(table) > size:
                table.popitem()
        self.terms.shared.clear()
        self.footprint.used = level.footprint

    def assumptions(self, check: Node) -> list[Constraint]:
        """They hold for one check, and so use up none of the allowance for expansions."""
        if check[0] != "check-sat-assuming":
            items = check[1:] if check[0] == "check-sat" else []
        elif len(check) == 2 and isinstance(check[1], Node):
            items = check[1]
        else:
            raise InputError(malformed(check).cause, check.line)
        expanded = self.operators.expanded
        with located(check.line):
            formulas: list[Any] = [self.term(item, "Bool") for item in items]
        self.operators.expanded = expanded
        return [Constraint(formula, text_of(item), check.line) for formula, item in zip(formulas, items, strict=True)]

    def problem(self, assumptions: Iterable[Constraint] = ()) -> Problem:
        goals = _with_priority(self.objectives, self.independent_objectives)
        return Problem([self.constraints, assumptions], self.variables, objectives=goals)

    def value(self, item: Any, decide: Callable[[Formula], bool]) -> Term:
        """A term for `get-value`: conditions are decided by the model, so nothing new is defined or kept."""
        before = self.operators.expanded, self.footprint.used
        self.operators.decide, self.terms.named = decide, []
        try:
            return self.terms.evaluate(item)
        finally:
            self.operators.decide, (self.operators.expanded, self.footprint.used) = None, before


def _with_priority(objectives: Iterable[Objective], independent: bool) -> list[Objective]:
    return [replace(objective, independent=independent) for objective in objectives]


def parse(text: str) -> Problem:
    """The assertions at the last `check-sat`, or at the end if there is none."""
    script, assumptions, independent = Script(text), None, False
    for command in script.run([text]):
        if command[0] in CHECKS:
            assumptions, independent = script.assumptions(command), script.independent_objectives
            for stack in (script.constraints, script.variables, script.objectives):
                stack.mark()
    if assumptions is None:
        return script.problem()
    goals = _with_priority(script.objectives.marked(), independent)
    return Problem([script.constraints.marked(), assumptions], script.variables.marked(), objectives=goals)
