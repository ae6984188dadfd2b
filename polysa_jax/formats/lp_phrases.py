"""This module reads the phrases that an LP file's sections share: labels, sums, relations and limits."""

from __future__ import annotations

import re
from collections import deque

from polysa_jax.formats.lp_tokens import Scanner, Token
from polysa_jax.formats.program import INFINITE_WORDS, Program, ProgramRow
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import ONE, Rational

BREAKS = ("section", "end")
_MINUS_ONE = -ONE
_RELATIONS = {
    **dict.fromkeys(("<=", "=<", "<", "≤"), signs.LE),
    **dict.fromkeys((">=", "=>", ">", "≥"), signs.GE),
    **dict.fromkeys(("==", "="), signs.EQ),
}


class Phrases:
    """`Phrases` has a method for each phrase, which reads it from the tokens that come next."""

    def __init__(self, text: str, program: Program) -> None:
        self.scanner, self.program, self.footprint = Scanner(text), program, program.footprint
        self.coming = iter(self.scanner)
        self.ahead: deque[Token] = deque()
        self.last = self.next = next(self.coming)

    def peek(self, distance: int) -> Token:
        """Return the token that is `distance` past `next`."""
        while len(self.ahead) < distance:
            self.ahead.append(next(self.coming))
        return self.ahead[distance - 1] if distance else self.next

    def skip(self) -> str:
        self.last, self.next = self.next, self.ahead.popleft() if self.ahead else next(self.coming)
        return self.last.text

    def take(self, kind: str, wanted: str) -> str:
        if self.next.kind != kind:
            raise self.unexpected(wanted)
        return self.skip()

    def unexpected(self, wanted: str) -> InputError:
        token = self.next
        if token.kind in BREAKS:
            return InputError(f"expected {wanted}, not the end of the section", self.last.line)
        if token.text in ("[", "^", "*"):
            return InputError(f"{token.text!r}: quadratic terms and products are not supported", token.line)
        if token.kind == "arrow":
            return InputError(f"{token.text!r} may follow only a condition such as b = 1", token.line)
        hint = "; its first lines mark this file as Gurobi's, where spaces must surround each operator"
        return InputError(
            f"expected {wanted}, not {shorten(token.text)!r}{hint * self.scanner.from_gurobi}", token.line
        )

    def sign(self) -> Rational:
        negative = False
        while self.next.kind == "sign":
            negative ^= self.skip() != "+"
        return _MINUS_ONE if negative else ONE

    def relation(self) -> int:
        """Read a relation. The format has no strict ones, so `<` means `<=`."""
        return _RELATIONS[self.take("relation", "<=, >= or =")]

    def limit_end(self, distance: int) -> int | None:
        """Return the distance just past the signed number or infinity that starts at `distance`, or else None."""
        if (token := self.peek(distance)).kind == "sign":
            token = self.peek(distance := distance + 1)
        return distance + 1 if token.kind == "number" or token.text.lower() in INFINITE_WORDS else None

    def limit(self) -> Rational | float:
        negative = self.next.kind == "sign" and self.sign() < 0
        if self.next.kind != "number" and self.limit_end(0) is None:
            raise self.unexpected("a number")
        value = self.program.limit_from(self.skip())
        return -value if negative else value

    def leading_limit(self) -> list[tuple[int, Rational | float]]:
        """Read the `2 <=` of `2 <= x` if there is one, and return it as seen from the expression's side."""
        if self.next.kind == "terms" or (end := self.limit_end(0)) is None or self.peek(end).kind != "relation":
            return []
        if self.peek(end - 1).kind == "name" and (after := self.limit_end(end + 1)) is not None:
            following = self.peek(after)
            if following.kind in BREAKS or following.line > self.peek(after - 1).line:
                return []  # in `inf <= 5`, the word is a variable
        if self.scanner.from_gurobi and self.peek(end + 1).kind == "number" and self.peek(end + 2).kind != "name":
            raise self.number_as_name(self.peek(end - 1))
        limit = self.limit()
        return [(signs.mirrored(self.relation()), limit)]

    def number_as_name(self, token: Token) -> InputError:
        return InputError(
            f"Gurobi, which wrote this file, takes the lone {shorten(token.text)} for the name of a variable, and "
            "other solvers for a constant: rename the variable, or write MPS",
            token.line,
        )

    def variable(self, wanted: str) -> str:
        name = self.take("name", wanted)
        if name[0] == "(" and not self.scanner.from_gurobi and not re.match(r"\([^-+()]*\)", name):
            raise InputError(f"{shorten(name)!r}: parentheses do not group terms in the LP format", self.last.line)
        return self.program.column(name)

    def label(self) -> ProgramRow:
        self.footprint.add(comparisons=1)
        row = ProgramRow(None, self.next.line)
        if self.next.kind not in BREAKS and self.peek(1).kind == "colon":
            row.name = self.skip()
            self.skip()
        return row

    def terms(self, row: ProgramRow) -> None:
        first = self.next.kind in ("number", "name") and self.peek(1).kind != "colon"
        while first or self.next.kind in ("sign", "terms"):
            if self.next.kind == "terms":
                self.plain_terms(row.terms)
                continue
            value, first = self.sign(), False
            if self.next.kind == "number":
                value = self.footprint.number(self.skip() if value > 0 else f"-{self.skip()}")
                if self.next.kind != "name" or self.peek(1).kind == "colon":
                    if self.scanner.from_gurobi and self.next.kind != "other":
                        raise self.number_as_name(self.next if self.next.kind == "number" else self.last)
                    row.constant += value
                    continue
            name = self.variable("a number or a variable")
            row.terms[name] = row.terms[name] + value if name in row.terms else value
            self.footprint.add(coefficients=1)

    def plain_terms(self, terms: dict[str, Rational]) -> None:
        self.skip()
        number, column = self.footprint.number, self.program.column
        for sign, digits, name in self.last.terms:
            value, name = number((digits or "1") if sign in "+" else f"-{digits or 1}"), column(name)
            terms[name] = terms[name] + value if name in terms else value
        self.footprint.add(coefficients=len(self.last.terms))

    def number(self) -> Rational:
        return self.sign() * self.footprint.number(self.take("number", "a number"))
