"""`.csp`: the papers' notation, one statement a line."""

from __future__ import annotations

import functools
import itertools
import math
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import lark

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.text import MINUS_SIGNS, located, numbered_lines, unique_names, variable_names
from polysa_jax.model import signs
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable, apply, real, total
from polysa_jax.model.formulas import FALSE, TRUE, Formula, all_of, any_of
from polysa_jax.model.numbers import ONE, decimal_comma, number_text
from polysa_jax.model.piecewise import choice, extremum
from polysa_jax.model.printing import FUNCTIONS, NAME_PATTERN, name_text
from polysa_jax.model.problem import Problem, objectives_from
from polysa_jax.model.system import Atom, Row
from polysa_jax.model.terms import LARGEST, SMALLEST

MAX_NESTING = 1000
"""No person writes deeper parentheses, and the limit bounds the parser's work on a hostile line."""
_LONGEST_SHOWN_NUMBER = 20
_RELATIONS = {
    **dict.fromkeys(("<=", "=<", "≤", "⩽", "≦"), signs.LE),
    **dict.fromkeys((">=", "≥", "⩾", "≧"), signs.GE),
    **dict.fromkeys(("!=", "<>", "≠", "=\u0338"), signs.NE),
    **dict.fromkeys(("==", "="), signs.EQ),
    "<": signs.LT,
    ">": signs.GT,
}
_DECLARATION = re.compile(r"\s*var\b", re.IGNORECASE)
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
        | EXTREMUM "(" sum (comma sum)+ ")"      -> extreme
        | _WHERE "(" disjunction "," sum "," sum ")" -> chosen
        | TRUTH                                  -> truth
!comma: ","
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
EXTREMUM.2: /(?ai:max|min)(?=\s*\()/
_WHERE.2: /(?ai:where)(?=\s*\()/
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
    footprint: Footprint
    statement: str

    def _counted(self, expression: Expression) -> Expression:
        """Products and powers can make long numbers from short ones."""
        if isinstance(expression, Linear):
            self.footprint.add_digits((expression.constant, *expression.terms.values()))
        return expression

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
        return Linear({}, self.footprint.number(str(token)))

    def truth(self, token: str) -> Formula:
        return TRUE if token.lower() == "true" else FALSE

    def call(self, function: str, argument: Any) -> Expression:
        return apply(function.lower(), _arithmetic(argument))

    def _with_helper(self, term: Linear, values: Sequence[Expression]) -> Linear:
        terms = sum(len(part.terms) + 1 for value in values for part in value.linear_parts())
        self.footprint.add(variables=1, comparisons=2 * len(values), coefficients=4 * terms)
        return term

    def extreme(self, function: str, *items: Any) -> Linear:
        """`max(0,2)` has one reading, but `max(0,2,x)` has two."""
        for comma in items[1::2] if len(items) > 3 else ():
            at = comma.children[0].start_pos
            before = re.search(r"(?<![\w.])[0-9]+$", self.statement[max(0, at - _LONGEST_SHOWN_NUMBER) : at])
            if before and (after := re.match("[0-9]+", self.statement[at + 1 : at + _LONGEST_SHOWN_NUMBER])):
                raise InputError(f"{decimal_comma(f'{before[0]},{after[0]}').cause}; or put a space after the comma")
        values = list(map(_arithmetic, items[::2]))
        return self._with_helper(extremum(LARGEST if function.lower() == "max" else SMALLEST, values), values)

    def chosen(self, condition: Any, *items: Any) -> Linear:
        values = list(map(_arithmetic, items))
        return self._with_helper(choice(_logical(condition), *values), values)

    def raised(self, base: Any, exponent: Any) -> Expression:
        return self._counted(_arithmetic(base) ** _arithmetic(exponent))

    def prefixed(self, sign: str, value: Any) -> Expression:
        return _arithmetic(value) if sign == "+" else -_arithmetic(value)

    def multiplied(self, left: Any, operator: str, right: Any) -> Expression:
        left, right = _arithmetic(left), _arithmetic(right)
        return self._counted(left / right if operator == "/" else left * right)

    def implicit(self, left: Any, right: Any) -> Expression:
        if not isinstance(left, Linear) or left.terms:
            raise InputError(f"an operator is missing between {shorten(repr(left))} and {shorten(repr(right))}")
        return self._counted(left * _arithmetic(right))

    def sum(self, *items: Any) -> Expression:
        return total(map(self.prefixed, ("+", *items[1::2]), items[::2]))

    def chain(self, *items: Any) -> Formula:
        sides = itertools.pairwise(map(_arithmetic, items[::2]))
        links = zip(sides, items[1::2], strict=True)
        comparisons = [left.compare(_RELATIONS[relation], right) for (left, right), relation in links]
        for difference in (comparison.difference for comparison in comparisons):
            operands = difference.size if isinstance(difference, Nonlinear) else 0
            terms = sum(len(part.terms) for part in difference.linear_parts())
            self.footprint.add(comparisons=1, coefficients=2 * terms, terms=operands)  # each is a new product
        return all_of(comparisons)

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
        self.footprint.add(variables=len(names), terms=len(names))
        for name in names:
            if name in self.variables:
                raise InputError(f"{shorten(name)} is declared twice")
            self.variables[name] = real(name, *(ends or ()))

    def goal(self, sense: str, value: Any) -> Any:
        (objective,) = objectives_from(_arithmetic(value), sense[1] in "aA")
        self.footprint.add(comparisons=1, coefficients=2 * len(objective.expression.terms))
        return objective

    def constraint(self, name: str | None, formula: Any) -> Constraint:
        self.footprint.add(terms=1)
        return Constraint(_logical(formula), name)


_BUILDER = _Statements()
_BUILDER_LOCK = threading.Lock()


@functools.cache
def _parser() -> lark.Lark:
    return lark.Lark(_GRAMMAR, parser="lalr", lexer="basic", transformer=_BUILDER)


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without their comments. A backslash at the end continues a line."""
    pending: list[str] = []
    for number, line in itertools.chain(numbered_lines(text), [(text.count("\n") + 2, "")]):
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
    _BUILDER.statement = statement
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


def objective(text: str, problem: Problem) -> Linear:
    """One linear expression over the problem's variables."""
    parsed = parse(f"minimize {text}", problem.variables)
    if parsed.constraints or len(parsed.objectives) > 1 or len(parsed.variables) > len(problem.variables):
        raise InputError("this takes one expression, and no further statements")
    return parsed.objectives[0].expression


def parse(text: str, variables: Iterable[Variable] = ()) -> Problem:
    """`variables` count as declared."""
    statements = (  # declarations first, wherever they stand
        (number, statement)
        for declaring in (True, False)
        for number, statement in _statements(text)
        if bool(_DECLARATION.match(statement)) == declaring
    )
    constraints, objectives, footprint = [], [], Footprint(text)
    footprint.expect(coefficients=2 * (text.count(" + ") + text.count(" - ")), comparisons=text.count("= "))
    with _BUILDER_LOCK:
        _BUILDER.footprint = footprint
        _BUILDER.variables = declared = {variable.name: Linear({variable: ONE}) for variable in variables}
        for number, statement in statements:
            with located(number):
                footprint.expect(terms=len(statement) // 2)
                item = _parse(statement)
                if isinstance(item, Constraint):
                    constraints.append(Constraint(item.formula, item.name, number))
                    if re.search(r"not\b|¬", statement, re.IGNORECASE):
                        _ = Problem([item]).system  # a negated non-linear disequation is refused at its line
                elif item is not None:
                    objectives.append(item)
    return Problem(constraints, declared.values(), objectives=objectives)


def unparse(problem: Problem) -> str:
    """Clause by clause; a Boolean becomes a variable that is 0 or 1."""
    if len(problem.objectives) > 1 and any(objective.independent for objective in problem.objectives):
        raise InputError(".csp ranks its objectives, and cannot hold those of :opt.priority box; write .smt2")
    system = problem.system.two_valued(map(problem.__getitem__, problem.names))
    names = unique_names(variable_names(system.variables))
    variables = [one._replace(name=name, term=None) for one, name in zip(system.variables, names, strict=True)]
    renamed = dict(zip(system.variables, variables, strict=True))

    def plain(expression: Any) -> Any:
        """With its helpers as ordinary variables. One whose term cancels has no column."""
        if isinstance(expression, Nonlinear):
            return Nonlinear(expression.operator, tuple(map(plain, expression.arguments)))
        terms = {renamed[one]: value for one, value in expression.terms.items() if one in renamed}
        return Linear(terms, expression.constant)

    def atom_text(atom: Atom) -> str:
        if not isinstance(atom, Row):
            return f"{plain(atom.expression).text()} != 0"
        left = Linear({variables[column]: value for column, value in atom.terms}).text()
        return f"{left} {signs.SYMBOL[atom.signs]} {number_text(atom.bound)}"

    lines = [f"var {variable.domain_text()}" for variable in variables]
    for clause, origin in zip(system.clauses, system.origins, strict=True):
        label = problem.constraints[origin].name if origin >= 0 else None
        text = " or ".join(atom_text(system.atoms[atom]) for atom in clause) or "false"
        lines.append(f"{name_text(label)}: {text}" if label else text)
    lines += [repr(replace(goal, expression=plain(goal.expression))) for goal in problem.objectives]
    return "\n".join(lines) + "\n"
