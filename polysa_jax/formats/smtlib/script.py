"""This module keeps a script's assertion stack. Commands that need a solver or an output go to the caller."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterable, Iterator, Sized
from typing import Any, Generic, NamedTuple, TypeVar

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.smtlib.goals import PRIORITIES, ScriptObjective, objectives
from polysa_jax.formats.smtlib.operators import Assignment, Operators
from polysa_jax.formats.smtlib.sexpr import Node, commands, text_of
from polysa_jax.formats.smtlib.sorts import CORE_SYMBOLS, Term, bare, fits, sort_of, with_sort
from polysa_jax.formats.smtlib.terms import Macro, Terms, malformed, require_symbol
from polysa_jax.formats.text import located
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.declarations import boolean, integer, real
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Linear, Variable
from polysa_jax.model.formulas import Formula
from polysa_jax.model.problem import Problem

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
}
_HELD = ("assert", "assert-soft", "define-const", "define-fun", "minimize", "maximize")
_LOGIC_WITHOUT_INT = re.compile(r"\w*(LRA|NRA|RDL)")
_Item = TypeVar("_Item")


class _Stack(list[_Item], Generic[_Item]):
    """A `_Stack` is a list that can recall a marked state, at the cost of only what has been cut from that since."""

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
    """A `_Level` is the state that `pop` goes back to. One `push` may stand for `depth` levels."""

    depth: int
    sizes: list[int]
    expanded: int
    footprint: int


class Script:
    def __init__(self, text: str = "", relax: bool = False) -> None:
        """Start empty.

        `text` is the whole script, if that is in memory. With `relax`, variables of sort Int are reals.
        """
        self.footprint, self.relax = Footprint(text), relax
        if "pop" not in text and "reset" not in text:
            self.footprint.expect(terms=text.count("(assert") + text.count("(de"))
        self.operators = Operators(self._define, self.footprint)
        self.sorts = {"Real": "Real", "Bool": "Bool"}
        self.terms = Terms(self.operators, self.sorts)
        self.variables: _Stack[Variable] = _Stack()
        self.constraints: _Stack[Constraint] = _Stack()
        self.goals: _Stack[ScriptObjective] = _Stack()
        self.labels: dict[str, Term] = {}
        """These are the terms that `:named` has named."""
        self.levels: list[_Level] = []
        self.global_declarations, self.priority = False, "lex"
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
                is_held = command[0] in _HELD
                self.footprint.add(words=words * is_held)
                self.execute(command)
                if is_held and not (command[0] == "define-fun" and command[2]):  # only a macro keeps its words
                    self.footprint.add(terms=1, words=-words)
            yield command
            if command[0] == "exit":
                return

    def execute(self, command: Node) -> None:
        match command:
            case ["assert", body]:
                formula: Any = self.term(body, "Bool")
                labels = [str(name) for name, term in self.terms.named if term is formula]
                self.constraints.append(Constraint(formula, labels[-1] if labels else None, command.line))
            case ["declare-const", str(name), sort] | ["declare-fun", str(name), [], sort]:
                kind = self.sort(sort)
                make = boolean if kind == "Bool" else integer if kind == "Int" and not self.relax else real
                self.bind(name, with_sort(term := make(str(name) or "||"), kind))
                self.footprint.add(variables=1, terms=1)
                self.variables.extend((term if isinstance(term, Linear) else term.difference).terms)
            case ["declare-fun", str(name), list(), _]:
                raise InputError(f"{shorten(name)} takes arguments: uninterpreted functions are not supported")
            case ["define-const", str(name), sort, body] | ["define-fun", str(name), [], sort, body]:
                self.bind(name, with_sort(self.term(body, kind := self.sort(sort)), kind))
            case ["define-fun", str(name), list(parameters), sort, body]:
                if not all(isinstance(one, list) and len(one) == 2 and isinstance(one[0], str) for one in parameters):
                    raise malformed(command)
                self.define_macro(name, parameters, self.sort(sort), body)
            case ["define-sort", str(name), [], sort]:
                if self.sorts.setdefault(name, self.sort(sort)) != self.sort(sort):
                    raise InputError(f"the sort {shorten(name)} is declared twice")
            case ["minimize" | "maximize" as sense, body, *attributes]:
                if attributes and (attributes[0] != ":id" or len(attributes) != 2):
                    raise InputError(f"{sense}: the attributes {shorten(text_of(attributes))} are not supported")
                value = self.term(body, "Real")
                self.goals.append(ScriptObjective(bare(value), sense == "maximize", text_of(body), sort_of(value)))
            case ["assert-soft", body, *attributes]:
                self.assert_soft(body, attributes)
            case ["set-logic", str(logic)]:
                self.terms.numeral_sort = "Real" if _LOGIC_WITHOUT_INT.fullmatch(logic) else "Int"
            case ["push" | "pop" as action, *counts] if len(counts) < 2:
                count = counts[0] if counts else "1"
                if not (isinstance(count, str) and count.isdecimal() and len(count) < 15):
                    raise malformed(command)
                (self.push if action == "push" else self.pop)(int(count))
            case ["reset" | "reset-assertions" as head]:
                if head == "reset":
                    self.global_declarations, self.priority, self.terms.numeral_sort = False, "lex", "Int"
                self.levels = []
                self.cut_back(self._empty)
            case ["set-option", ":global-declarations" | ":global-decls", value]:
                self.global_declarations = value == "true"
            case ["set-option", ":opt.priority", value]:
                if (priority := text_of(value).strip('"|')) not in PRIORITIES:
                    raise InputError(f":opt.priority must be lex, box or pareto, not {shorten(priority)}")
                self.priority = priority
            case [head, *_] if head in _REFUSED:
                raise InputError(f"{head}: {_REFUSED[head]} are not supported")
            case [head, *_] if head not in (*CHECKS, *_QUERIES, *_MODEL_NOTES) and not head.startswith("get-"):
                raise InputError(f"unknown or malformed command {shorten(text_of(command))}")

    def assert_soft(self, body: Any, attributes: list[Any]) -> None:
        """Add the penalty of a soft constraint. As in z3, the weight is the cost of failing, and may be negative."""
        given: dict[str, Any] = {}
        for key, value in itertools.zip_longest(attributes[::2], attributes[1::2]):
            key = ":weight" if key == ":dweight" else text_of(key)
            if key not in (":weight", ":id") or key in given or value is None:
                raise InputError(f"assert-soft takes one :weight and one :id, not {shorten(text_of(attributes))}")
            given[key] = value
        weight, group = bare(self.term(given.get(":weight", "1"), "Real")), given.get(":id", "")
        if weight.terms or not isinstance(group, str):
            raise InputError(f"assert-soft needs a number and a name, not {shorten(text_of(attributes))}")
        violation = self.operators.violation(bare(self.term(body, "Bool")), weight.constant >= 0)
        self.goals.append(ScriptObjective(violation.scaled(weight.constant), False, str(group), "Int", is_soft=True))

    def sort(self, sort: Any) -> str:
        if not isinstance(sort, str) or not (known := self.terms.sort_named(sort)):
            raise InputError(f"the sort {shorten(text_of(sort))} is not supported: only Real, Int and Bool are")
        if known == "Int":  # whatever the logic says
            self.terms.numeral_sort = "Int"
        return known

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
        if not fits(value, sort):
            raise InputError(f"{shorten(text_of(body))} is {sort_of(value)}, where {sort} belongs")
        for name, named in self.terms.named:
            self.bind(name, named)
            self.labels[name] = named
        return value

    def _tables(self) -> tuple[dict[Any, Any], ...]:
        return self.terms.symbols, self.sorts, self.labels, self.operators.definitions

    def _level(self, depth: int) -> _Level:
        held: tuple[Sized, ...] = (self.variables, self.constraints, self.goals, *self._tables())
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
        variables, constraints, goals, *sizes = level.sizes
        dropped = self.constraints[constraints:]
        self.constraints.cut(constraints)
        self.goals.cut(goals)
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
        """Return a check's assumptions. They hold for that check alone, so they count toward no expansion limit."""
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
        goals = objectives(self.goals, self.priority)
        return Problem([self.constraints, assumptions], self.variables, objectives=goals)

    def value(self, item: Any, model: Assignment) -> Term:
        """Evaluate a term for `get-value`. The model decides conditions, so nothing new is defined or kept."""
        before = self.operators.expanded, self.footprint.used
        self.operators.model, self.terms.named = model, []
        try:
            return self.terms.evaluate(item)
        finally:
            self.operators.model, (self.operators.expanded, self.footprint.used) = None, before


def parse(text: str, relax: bool = False) -> Problem:
    """Return the problem of the assertions at the last `check-sat`, or at the end if there is none."""
    script, assumptions, priority = Script(text, relax), None, "lex"
    for command in script.run([text]):
        if command[0] in CHECKS:
            assumptions, priority = script.assumptions(command), script.priority
            for stack in (script.constraints, script.variables, script.goals):
                stack.mark()
    script.terms.shared.clear()  # the script is part of a cycle, so this would otherwise wait for the collector
    if assumptions is None:
        return script.problem()
    goals = objectives(script.goals.marked(), priority)
    return Problem([script.constraints.marked(), assumptions], script.variables.marked(), objectives=goals)
