"""The CPLEX LP format."""

from __future__ import annotations

import re
from typing import NamedTuple

from polysa_jax.formats.program import Program, ProgramRow, integer_refusal, limit_from
from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import ONE, ZERO, Rational, decimal_comma, parse_number
from polysa_jax.model.problem import Problem

_SECTION = re.compile(
    r"\s*(?:(?P<max>max(?:imi[sz]e|imum)?)|(?P<min>min(?:imi[sz]e|imum)?)"
    r"|(?P<rows>subject\s+to|such\s+that|s\.t\.|st\.?)|(?P<bounds>bounds?)"
    r"|(?P<integer>gen(?:erals?)?|integers?|bin(?:ary|aries)?|semi-continuous|semis?|sos)|(?P<end>end))"
    r"(?:\s*:\s*$|(?=\s|$)(?!\s*[:<>=]|\s+free\b))",
    re.IGNORECASE,
)
_TOKEN = re.compile(
    r"(?P<comma>[0-9.]*+,[0-9][0-9,.]*)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    rf"|(?P<relation><=|=<|>=|=>|==|[<>=≤≥])|(?P<sign>[-+{MINUS_SIGNS}])|(?P<colon>:)"
    rf"|(?P<name>[^-+{MINUS_SIGNS}\s<>=≤≥:*^\[\]](?:[^-+{MINUS_SIGNS}\s<>=≤≥:*^])*)|(?P<other>\S)"
)


class _Token(NamedTuple):
    kind: str
    text: str
    line: int


class _Tokens:
    def __init__(self, tokens: list[_Token]) -> None:
        self.tokens, self.at = [*tokens, *[_Token("end", "the end of the section", tokens[-1].line)] * 4], 0

    def peek(self, ahead: int = 0) -> _Token:
        return self.tokens[self.at + ahead]

    def take(self, kind: str, wanted: str) -> str:
        token = self.peek()
        if token.kind != kind:
            if token.text in ("[", "^", "*"):
                raise InputError(f"{token.text!r}: quadratic terms and products are not supported")
            raise InputError(f"expected {wanted}, not {shorten(token.text)!r}")
        self.at += 1
        return token.text

    def sign(self) -> Rational:
        value = ONE
        while self.peek().kind == "sign":
            value = value if self.take("sign", "") == "+" else -value
        return value

    def relation(self) -> int:
        """The format has no strict relations: `<` means `<=`."""
        text = self.take("relation", "<=, >= or =")
        return signs.LE if set(text) & set("<≤") else signs.GE if set(text) & set(">≥") else signs.EQ

    def is_limit(self, ahead: int) -> bool:
        return self.peek(ahead).kind == "number" or self.peek(ahead).text.lower() in ("inf", "infinity")

    def limit(self) -> Rational | float:
        negative = self.sign() < 0
        value = limit_from(self.take(self.peek().kind if self.is_limit(0) else "number", "a number"))
        return -value if negative else value

    def leading_limit(self) -> list[tuple[int, Rational | float]]:
        """The `2 <=` of `2 <= x`, seen from the expression's side."""
        signed = self.peek().kind == "sign"
        if not (self.is_limit(signed) and self.peek(signed + 1).kind == "relation"):
            return []
        limit = self.limit()
        return [(signs.mirrored(self.relation()), limit)]

    def row(self, program: Program, constrained: bool) -> ProgramRow:
        row = ProgramRow(None, self.peek().line)
        if self.peek(1).kind == "colon":
            row.name = self.peek().text
            self.at += 2
        row.limits = self.leading_limit() if constrained else []
        first = True
        while self.peek().kind == "sign" or (first and self.peek().kind in ("number", "name")):
            value, first = self.sign(), False
            if self.peek().kind == "number":
                value *= parse_number(self.take("number", ""))
                if self.peek().kind != "name" or self.peek(1).kind == "colon":
                    row.constant += value
                    continue
            program.column(name := self.take("name", "a number or a variable"))
            row.terms[name] = row.terms.get(name, ZERO) + value
        if constrained and (self.peek().kind == "relation" or not row.limits):
            row.limits.append((self.relation(), self.limit()))
            if self.peek().line == self.peek(-1).line and self.peek().kind != "end" and self.peek(1).kind != "colon":
                raise InputError(f"only a number may follow the relation, but {shorten(self.peek().text)!r} comes next")
        return row

    def bound(self, program: Program) -> None:
        limits = self.leading_limit()
        program.column(name := self.take("name", "a variable"))
        if self.peek().text.lower() == "free" and not limits:
            self.at += 1
            program.bounds[name] = [None, None]
        elif self.peek().kind == "relation" or not limits:
            limits.append((self.relation(), self.limit()))
        for relation, limit in limits:
            program.bound(name, relation, limit)


def _sections(text: str) -> list[tuple[str, list[_Token]]]:
    sections: list[tuple[str, list[_Token]]] = []
    number = 0
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("\\")[0].rstrip()
        match = _SECTION.match(line)
        # Further down, `min` and `st` can only be variables.
        late = match and match.lastgroup in ("max", "min", "rows") and len(sections) > (match.lastgroup == "rows")
        if match and not late and (match.lastgroup in ("max", "min", "rows") or match.end() == len(line)):
            if match.lastgroup == "end":
                return sections
            sections.append((match.lastgroup or "", []))
            line = line[match.end() :]
        for token in _TOKEN.finditer(line):
            if not sections:
                raise InputError(f"expected Minimize or Maximize, not {shorten(token[0])!r}", number)
            if token.lastgroup == "comma":
                raise InputError(decimal_comma(token[0]).cause, number)
            sections[-1][1].append(_Token(token.lastgroup or "", token[0], number))
    raise InputError("End is missing: the file may be cut short", number)


def parse(text: str) -> Problem:
    program = Program()
    for section, found in _sections(text):
        program.maximize |= section == "max"
        if not found:
            continue
        tokens = _Tokens(found)
        try:
            if section == "integer":
                raise integer_refusal(
                    f"{shorten(found[0].text)} is in a General, Binary, semi-continuous or SOS section"
                )
            if section in ("max", "min"):
                program.objective = tokens.row(program, constrained=False)
                tokens.take("end", "+, - or Subject To")
            while tokens.peek().kind != "end":
                if section == "rows":
                    program.rows.append(tokens.row(program, constrained=True))
                else:
                    tokens.bound(program)
        except InputError as error:
            raise InputError(error.cause, tokens.peek().line) from None
    return program.problem()
