"""`.csp`: the papers' notation, one statement a line."""

from __future__ import annotations

import functools
import itertools
import math
import re
import threading
from collections.abc import Iterable, Iterator
from typing import Any

import lark

from polysa_jax.formats.text import MINUS_SIGNS, located, unique_names
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import FUNCTIONS, Expression, Linear, Variable, apply, real, total
from polysa_jax.model.formulas import FALSE, TRUE, Formula, all_of, any_of
from polysa_jax.model.numbers import ONE, decimal_comma, number_text, parse_number
from polysa_jax.model.printing import NAME_PATTERN, domain_text, expression_text, name_text
from polysa_jax.model.problem import Constraint, Problem, objectives_from
from polysa_jax.model.system import Atom, Row

MAX_NESTING = 1000
_RELATIONS = {
    **dict.fromkeys(("<=", "=<", "≤", "⩽", "≦"), signs.LE),
    **dict.fromkeys((">=", "≥", "⩾", "≧"), signs.GE),
    **dict.fromkeys(("!=", "<>", "≠", "=\u0338"), signs.NE),
    **dict.fromkeys(("==", "="), signs.EQ),
    "<": signs.LT,
    ">": signs.GT,
}
_GRAMMAR = rf"""
?start: _VAR name ("," name)* [domain]          -> declaration
      | GOAL ":"? sum                            -> goal
      | [name ":"] disjunction                   -> constraint
domain: _IN opener end "," end closer
!opener: "[" | "("
!closer: "]" | ")"
?end: sum | [SIGN] INFINITY                      -> infinite
?disjunction: conjunction (_OR conjunction)*
?conjunction: negation (_AND negation)*
?negation: chain | _NOT negation                 -> negated
?chain: sum (RELATION sum)*
?sum: product (SIGN product)*
?product: signed | product TIMES signed          -> multiplied
        | product juxtaposed                     -> implicit
?signed: power | SIGN signed                     -> prefixed
?power: juxtaposed | number | number _POWER signed -> raised
?juxtaposed: primary | primary _POWER signed     -> raised
?primary: name                                   -> variable
        | "(" disjunction ")"
        | FUNCTION "(" sum ")"                   -> call
        | TRUTH                                  -> truth
number: NUMBER
name: NAME | QUOTED
_VAR.2: /var\b/i
_IN.2: /in\b|∈/i
_OR.2: /or\b|∨|\|\|?/i
_AND.2: /and\b|∧|&&?/i
_NOT.2: /not\b|¬/i
GOAL.2: /(max|min)imi[sz]e\b/i
INFINITY.2: /inf\b|∞/i
TRUTH.2: /(true|false)\b/i
FUNCTION.2: /(?ai:{"|".join(FUNCTIONS)})(?=\s*\()/
RELATION: /{"|".join(sorted(_RELATIONS, key=len, reverse=True))}/
_POWER.2: /\^|\*\*/
TIMES: /[*\/·×⋅]/
SIGN: /[-+{MINUS_SIGNS}]/
NUMBER: /([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?/
NAME: /{NAME_PATTERN}/
QUOTED: /"(\\.|[^"\\])+"/
%ignore /\s+/
"""


def _arithmetic(value: Any) -> Expression:
    if not isinstance(value, Expression):
        raise InputError(f"{shorten(repr(value))} is a constraint, where a number or an expression belongs")
    return value


def _logical(value: Any) -> Formula:
    if not isinstance(value, Formula):
        raise InputError(f"{shorten(repr(value))} needs a relation: one of <= < = != >= >")
    return value


@lark.v_args(inline=True)
class _Statements(lark.Transformer):
    """Builds the model as the parser reduces, so that no tree and no recursion is needed."""

    variables: dict[str, Linear]

    def name(self, token: lark.Token) -> str:
        if token.type == "NAME":
            return str(token)
        return re.sub(r"\\(.)", lambda match: {"n": "\n", "r": "\r"}.get(match[1], match[1]), token[1:-1])

    def variable(self, name: str) -> Linear:
        if name not in self.variables:
            raise InputError(f"unknown name {shorten(name)!r}: declare it with `var {shorten(name_text(name))}`")
        return self.variables[name]

    def number(self, token: str) -> Linear:
        if (match := re.search("[eE][0-9]*", token)) and match[0] in self.variables:
            raise InputError(f"{shorten(token)} could be a number or a multiple of {match[0]}: write * or a decimal")
        return Linear({}, parse_number(token))

    def truth(self, token: str) -> Formula:
        return TRUE if token.lower() == "true" else FALSE

    def call(self, function: str, argument: Any) -> Expression:
        return apply(function.lower(), _arithmetic(argument))

    def raised(self, base: Any, exponent: Any) -> Expression:
        return _arithmetic(base) ** _arithmetic(exponent)

    def prefixed(self, sign: str, value: Any) -> Expression:
        return _arithmetic(value) if sign == "+" else -_arithmetic(value)

    def multiplied(self, left: Any, operator: str, right: Any) -> Expression:
        return _arithmetic(left) / _arithmetic(right) if operator == "/" else _arithmetic(left) * _arithmetic(right)

    def implicit(self, left: Any, right: Any) -> Expression:
        if not isinstance(left, Linear) or left.terms:
            raise InputError(f"an operator is missing between {shorten(repr(left))} and {shorten(repr(right))}")
        return left * _arithmetic(right)

    def sum(self, *items: Any) -> Expression:
        return total(map(self.prefixed, ("+", *items[1::2]), items[::2]))

    def chain(self, *items: Any) -> Formula:
        sides = itertools.pairwise(map(_arithmetic, items[::2]))
        links = zip(sides, items[1::2], strict=True)
        return all_of(left.compare(_RELATIONS[relation], right) for (left, right), relation in links)

    def negated(self, value: Any) -> Formula:
        return ~_logical(value)

    def conjunction(self, *parts: Any) -> Formula:
        return all_of(map(_logical, parts))

    def disjunction(self, *parts: Any) -> Formula:
        return any_of(map(_logical, parts))

    def infinite(self, sign: str | None, _: str) -> float:
        return math.inf if sign in (None, "+") else -math.inf

    def domain(self, opener: Any, lower: Any, upper: Any, closer: Any) -> list[Any]:
        ends = []
        for end, bracket in ((lower, opener), (upper, closer)):
            if not isinstance(end, float):
                if not isinstance(end, Linear) or end.terms:
                    raise InputError(f"the bound {shorten(repr(end))} is not a rational number")
                if bracket.children[0] in "()":
                    raise InputError("a finite end of a domain is closed: write [ and ], and add a strict constraint")
            ends.append(end if isinstance(end, float) else end.constant)
        return ends

    def declaration(self, *items: Any) -> None:
        *names, ends = items
        for name in names:
            if name in self.variables:
                raise InputError(f"{shorten(name)} is declared twice")
            self.variables[name] = real(name, *(ends or ()))

    def goal(self, sense: str, value: Any) -> Any:
        return objectives_from(_arithmetic(value), sense[1] in "aA")[0]

    def constraint(self, name: str | None, formula: Any) -> Constraint:
        return Constraint(_logical(formula), name)


_BUILDER = _Statements()
_BUILDER_LOCK = threading.Lock()


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=_BUILDER)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without their comments. A backslash at the end continues a line."""
    pending: list[str] = []
    for number, line in enumerate([*text.split("\n"), ""], 1):
        if "#" in line:
            line = re.match(r'(?:[^"#]+|"(?:\\.|[^"\\])*+"?)*+', line)[0]  # type: ignore[index]
        pending.append(line.rstrip().removesuffix("\\"))
        if not line.rstrip().endswith("\\"):
            if statement := " ".join(pending).rstrip().removesuffix(";").rstrip():
                yield number - len(pending) + 1, statement
            pending = []


def _parse(statement: str) -> Any:
    if statement.count("(") > MAX_NESTING:
        depths = itertools.accumulate(1 if bracket == "(" else -1 for bracket in re.findall("[()]", statement))
        if max(depths) > MAX_NESTING:
            raise InputError(f"parentheses are nested past the limit of {MAX_NESTING:,}")
    try:
        return _parser().parse(statement)
    except lark.UnexpectedInput as error:
        at = error.pos_in_stream or 0
        for match in re.finditer(r"(?<![\w.])[0-9.]+(,[0-9]+)+", statement):
            if (
                statement[at : at + 1] in ",;"
                and match.start() <= at + 1
                and (match.end() >= at or "[" in statement[:at])
            ):
                raise decimal_comma(match[0]) from None
        if isinstance(error, lark.UnexpectedToken) and error.token.type == "$END":
            raise InputError(f"syntax error: the line ends too early, after {statement[-30:].strip()!r}") from None
        raise InputError(f"syntax error in column {at + 1}, at {shorten(statement[at:], 30)!r}") from None


def parse(text: str, variables: Iterable[Variable] = ()) -> Problem:
    """`variables` count as declared."""
    statements = sorted(_statements(text), key=lambda item: not re.match(r"\s*var\b", item[1], re.IGNORECASE))
    constraints, objectives = [], []
    with _BUILDER_LOCK:
        _BUILDER.variables = declared = {variable.name: Linear({variable: ONE}) for variable in variables}
        for number, statement in statements:
            with located(number):
                item = _parse(statement)
                if isinstance(item, Constraint):
                    constraints.append(Constraint(item.formula, item.name, number))
                    if re.search(r"not\b|¬", statement, re.IGNORECASE):
                        _ = Problem([item]).system  # a negated non-linear disequation is refused at its line
                elif item is not None:
                    objectives.append(item)
    return Problem(constraints, declared.values(), objectives=objectives)


def unparse(problem: Problem) -> str:
    """Clause by clause; a Boolean becomes a variable in [0, 1] that is true when positive."""
    system = problem.system
    names = unique_names([variable.name for variable in system.variables])
    variables = [variable._replace(name=name) for variable, name in zip(system.variables, names, strict=True)]

    def atom_text(atom: Atom) -> str:
        if not isinstance(atom, Row):
            return f"{expression_text(atom.expression)} != 0"
        left = expression_text(Linear({variables[column]: value for column, value in atom.terms}))
        return f"{left} {signs.SYMBOL[atom.signs]} {number_text(atom.bound)}"

    lines = [f"var {domain_text(variable)}" for variable in variables]
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        label = problem.constraints[origin].name if origin >= 0 else None
        text = " or ".join(atom_text(system.atoms[atom]) for atom in clause) or "false"
        lines.append(f"{name_text(label)}: {text}" if label else text)
    return "\n".join([*lines, *map(repr, problem.objectives)]) + "\n"
