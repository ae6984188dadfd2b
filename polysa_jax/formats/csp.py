"""`.csp`: the papers' notation, one statement a line."""

from __future__ import annotations

import functools
import itertools
import math
import re
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import lark

from polysa_jax.formats.footprint import Footprint
from polysa_jax.formats.text import MINUS_SIGNS, located, numbered_lines
from polysa_jax.model import signs
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.declarations import integer, real
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.expressions import Expression, Linear, Nonlinear, Variable, apply, total
from polysa_jax.model.formulas import FALSE, TRUE, Comparison, Formula, all_of, any_of
from polysa_jax.model.numbers import ONE, Rational, decimal_comma
from polysa_jax.model.piecewise import choice, extremum
from polysa_jax.model.printing import FUNCTIONS, NAME_PATTERN, name_text
from polysa_jax.model.problem import Problem, objectives_from
from polysa_jax.model.tables import Table
from polysa_jax.model.terms import LARGEST, SMALLEST

MAX_NESTING = 1000
"""No person writes deeper parentheses, and the limit bounds the parser's work on a hostile line."""
TABLES = ("piecewise", "interp")
_LONGEST_SHOWN_NUMBER = 20
_COMPARISONS_OF_A_POINT = 8
"""A piece of a table has two ends and a line, as written and as lowered."""
_RELATIONS = {
    **dict.fromkeys(("<=", "=<", "≤", "⩽", "≦"), signs.LE),
    **dict.fromkeys((">=", "≥", "⩾", "≧"), signs.GE),
    **dict.fromkeys(("!=", "<>", "≠", "=\u0338"), signs.NE),
    **dict.fromkeys(("==", "="), signs.EQ),
    "<": signs.LT,
    ">": signs.GT,
}
_DECLARATION = re.compile(r"\s*var\b", re.IGNORECASE)
_GOAL = re.compile(r"\s*(max|min)imi[sz]e\b", re.IGNORECASE)
_MISPLACED_TYPE = re.compile(r'\s*(var\s+)?int(egers?)?\s+(?!(in|or|and|int(egers?)?)\b)["\w]', re.IGNORECASE)
_GRAMMAR = rf"""
?start: _VAR name ("," name)* type -> declaration
      | GOAL ":"? sum                            -> goal
      | [name ":"] disjunction                   -> constraint
type: [NAME] [domain [NAME]]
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
        | TABLE "(" sum ("," numbers)+ ")"       -> tabulated
        | TRUTH                                  -> truth
numbers: "[" sum (comma sum)* "]"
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
TABLE.2: /(?ai:{"|".join(TABLES)})(?=\s*\()/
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


def _rational(value: Any, role: str) -> Rational:
    if not isinstance(value, Linear) or value.terms:
        raise InputError(f"the {role} {shorten(repr(value))} is not a rational number")
    return value.constant


def _logical(value: Any) -> Formula:
    """A file declares no Booleans, but an objective for some other problem may have that problem's."""
    if isinstance(value, Linear) and value.is_boolean:
        return Comparison(value, signs.GT)
    if not isinstance(value, Formula):
        raise InputError(f"{shorten(repr(value))} needs a relation: one of <= < = != >= >")
    return value


@lark.v_args(inline=True)
class _Statements(lark.Transformer):
    """Builds the model as the parser reduces, so that no tree and no recursion is needed."""

    variables: dict[str, Linear]
    footprint: Footprint
    statement: str
    relax: bool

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

    def _tight_number(self, comma: Any) -> str | None:
        """What the comma would be part of, if it were a decimal one."""
        at = comma.children[0].start_pos
        before = re.search(r"(?<![\w.])[0-9]+$", self.statement[max(0, at - _LONGEST_SHOWN_NUMBER) : at])
        after = re.match("[0-9]+", self.statement[at + 1 : at + _LONGEST_SHOWN_NUMBER])
        return f"{before[0]},{after[0]}" if before and after else None

    def _refuse_decimal_commas(self, commas: Iterable[Any]) -> None:
        if number := next(filter(None, map(self._tight_number, commas)), None):
            raise InputError(f"{decimal_comma(number).cause}; or put a space after the comma")

    def numbers(self, *items: Any) -> list[Rational]:
        """`[0,2,5]` has one reading, but `[0, 2,5]` has two."""
        if any(self.statement[comma.children[0].end_pos].isspace() for comma in items[1::2]):
            self._refuse_decimal_commas(items[1::2])
        return [_rational(item, "entry") for item in items[::2]]

    def tabulated(self, function: str, argument: Any, *lists: list[Rational]) -> Linear:
        """`interp` may have a third list, with its values beyond the two ends."""
        is_level, (xs, *others) = function.lower() == "interp", lists
        if len(others) != 1 and not (is_level and len(others) == 2 and len(others[1]) == 2):
            raise InputError(f"{function} takes an expression, a list of breakpoints and a list of the values there")
        terms = sum(len(part.terms) for part in _arithmetic(argument).linear_parts())
        comparisons = _COMPARISONS_OF_A_POINT * len(xs)
        self.footprint.add(variables=1, comparisons=comparisons, coefficients=comparisons * terms)
        left, right = others[1] if others[1:] else (None, None)
        return (Table.level(xs, others[0], left, right) if is_level else Table.extended(xs, others[0])).at(argument)

    def extreme(self, function: str, *items: Any) -> Linear:
        """`max(0,2)` has one reading, but `max(0,2,x)` has two."""
        self._refuse_decimal_commas(items[1::2] if len(items) > 3 else ())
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
        ends = [end if isinstance(end, float) else _rational(end, "bound") for end in (lower, upper)]
        for end, bracket in zip(ends, (opener, closer), strict=True):
            if not isinstance(end, float) and bracket.children[0] in "()":
                raise InputError("a finite end of a domain is closed: write [ and ], and add a strict constraint")
        return ends

    def type(self, before: str | None, ends: list[Any] | None, after: str | None) -> tuple[bool, list[Any]]:
        """`integer` is no reserved word, so it may also be a variable's name."""
        for word in filter(None, (before, after)):
            if word.lower() not in ("integer", "integers", "int"):
                raise InputError(f"expected a comma, `in` or `integer`, not {shorten(str(word))!r}")
        return bool(before or after), ends or []

    def declaration(self, *items: Any) -> list[str]:
        *names, (is_integer, ends) = items
        self.footprint.add(variables=len(names), terms=len(names))
        for name in names:
            if name in self.variables:
                raise InputError(f"{shorten(name)} is declared twice")
            self.variables[name] = (integer if is_integer and not self.relax else real)(name, *ends)
        return names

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


def _code(line: str) -> str:
    """A line without its comment."""
    if "#" in line:
        line = re.match(r'(?:[^"#]+|"(?:\\.|[^"\\])*+"?)*+', line)[0]  # type: ignore[index]
    return line.rstrip()


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Numbered lines without their comments. A backslash at the end continues a line."""
    pending: list[str] = []
    for number, line in itertools.chain(numbered_lines(text), [(text.count("\n") + 2, "")]):
        pending.append((code := _code(line)).removesuffix("\\"))
        if not code.endswith("\\"):
            if statement := " ".join(pending).rstrip().removesuffix(";").rstrip():
                yield number - len(pending) + 1, statement
            pending = []


def constraint_lines(text: str) -> Iterator[tuple[int, str]]:
    """The statements that are neither declarations nor objectives, each with its first line. They are not parsed."""
    return (one for one in _statements(text) if not _DECLARATION.match(one[1]) and not _GOAL.match(one[1]))


def without_statement(text: str, line: int) -> str:
    """The text without the statement that starts on this line, and without the lines that continue it."""
    lines = text.split("\n")
    end = next((at for at in range(line, len(lines)) if not _code(lines[at - 1]).endswith("\\")), len(lines))
    return "\n".join(lines[: line - 1] + lines[end:])


def _parse(statement: str) -> Any:
    if statement.count("(") > MAX_NESTING:
        depths = itertools.accumulate(1 if bracket == "(" else -1 for bracket in re.findall("[()]", statement))
        if max(depths) > MAX_NESTING:
            raise InputError(f"parentheses are nested past the limit of {MAX_NESTING:,}")
    if _MISPLACED_TYPE.match(statement):
        raise InputError("the word integer comes last in a declaration, as in `var n, m in [0, 9] integer`")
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


def parse(text: str, variables: Iterable[Variable] = (), *, relax: bool = False) -> Problem:
    """`variables` count as declared."""
    return parse_with_lines(text, variables, relax=relax)[0]


def parse_with_lines(
    text: str, variables: Iterable[Variable] = (), *, relax: bool = False
) -> tuple[Problem, dict[str, int]]:
    """The problem, and the line on which the text declares each variable."""
    statements = (  # declarations first, wherever they stand
        (number, statement)
        for declaring in (True, False)
        for number, statement in _statements(text)
        if bool(_DECLARATION.match(statement)) == declaring
    )
    constraints, objectives, footprint = [], [], Footprint(text)
    lines: dict[str, int] = {}
    footprint.expect(coefficients=2 * (text.count(" + ") + text.count(" - ")), comparisons=text.count("= "))
    with _BUILDER_LOCK:
        _BUILDER.footprint, _BUILDER.relax = footprint, relax
        _BUILDER.variables = declared = {variable.name: Linear({variable: ONE}) for variable in variables}
        for number, statement in statements:
            with located(number):
                footprint.expect(terms=len(statement) // 2)
                item = _parse(statement)
                if isinstance(item, Constraint):
                    constraints.append(Constraint(item.formula, item.name, number))
                    if re.search(r"not\b|¬", statement, re.IGNORECASE):
                        _ = Problem([item]).system  # a negated non-linear disequation is refused at its line
                elif isinstance(item, list):
                    lines.update(dict.fromkeys(item, number))
                else:
                    objectives.append(item)
    return Problem(constraints, declared.values(), objectives=objectives), lines
