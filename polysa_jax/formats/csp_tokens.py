"""This module splits one `.csp` statement into tokens, and makes the syntax errors that point at them."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterable

from polysa_jax.formats.text import MINUS_SIGNS
from polysa_jax.model import signs
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import decimal_comma
from polysa_jax.model.printing import NAME_PATTERN

END = ""
"""This token follows the last one."""
SIGNS = frozenset("+-" + MINUS_SIGNS)
TIMES = frozenset("*·×⋅")
POWERS = frozenset(["^", "**"])
RELATIONS = {
    **dict.fromkeys(("<=", "=<", "≤", "⩽", "≦"), signs.LE),
    **dict.fromkeys((">=", "≥", "⩾", "≧"), signs.GE),
    **dict.fromkeys(("!=", "<>", "≠", "=\u0338"), signs.NE),
    **dict.fromkeys(("==", "="), signs.EQ),
    "<": signs.LT,
    ">": signs.GT,
}
_WORDS = {
    **{word: word for word in ("var", "in", "or", "and", "not", "inf", "true", "false", "minimize", "maximize")},
    "minimise": "minimize",
    "maximise": "maximize",
}
KEYWORDS = _WORDS | {"∈": "in", "∨": "or", "|": "or", "||": "or", "∧": "and", "&": "and", "&&": "and"}
KEYWORDS |= {"¬": "not", "∞": "inf"}
"""This maps each spelling of a keyword, in lower case, to the usual one."""
_LONGEST_SHOWN_NUMBER = 20
_DIGITS = frozenset("0123456789")
_TOKEN = re.compile(
    r"\s*+([-+(),:]|(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][-+−]?[0-9]++)?"
    rf"|(?ai:{'|'.join(_WORDS)})\b|{NAME_PATTERN}"  # a keyword takes no index, so `in[0,1]` is a domain
    rf"|{'|'.join(one for one in RELATIONS if len(one) > 1)}"
    r'|\*\*|\|\||&&|"(?:\\.|[^"\\])++"|\S)'
)
_NAME_START = re.compile(r'[^\W\d]|".')
_ESCAPES = {"n": "\n", "r": "\r"}


def is_number(token: str) -> bool:
    return token[:1] in _DIGITS or (token[:1] == "." and token != ".")


def is_name(token: str) -> bool:
    return _NAME_START.match(token) is not None and token.lower() not in KEYWORDS


def unquoted(token: str) -> str:
    """Return the name that a token spells."""
    if token[0] != '"':
        return token
    return re.sub(r"\\(.)", lambda match: _ESCAPES.get(match[1], match[1]), token[1:-1])


class Tokens:
    """`Tokens` is a cursor over the tokens of a statement. `at` is the place of the next one."""

    def __init__(self, statement: str) -> None:
        self.statement, self.at = statement, 0
        self.tokens: list[str] = _TOKEN.findall(statement)
        self.tokens += (END, END)  # the parser looks one token ahead

    def take(self, *wanted: str) -> str:
        """Consume the next token, which must be one of these."""
        if (token := self.tokens[self.at]) not in wanted:
            raise self.syntax_error()
        self.at += 1
        return token

    def skips(self, word: str) -> bool:
        """Consume the next token if it is this keyword or mark, and say whether it was."""
        if (token := self.tokens[self.at]) == END or (token != word and KEYWORDS.get(token.lower()) != word):
            return False
        self.at += 1
        return True

    def name(self) -> str:
        """Consume the next token, which must be a name, and return it as it is spelled."""
        if not is_name(token := self.tokens[self.at]):
            raise self.syntax_error()
        self.at += 1
        return token

    @functools.cached_property
    def offsets(self) -> list[int]:
        """List where each token starts. Few statements need that, and it takes longer than finding the tokens."""
        return [match.start(1) for match in _TOKEN.finditer(self.statement)]

    def refuse_decimal_commas(self, commas: Iterable[int]) -> None:
        """Raise InputError if one of the commas at these places could be part of a number."""
        for at in (self.offsets[comma] for comma in commas):
            before = re.search(r"(?<![\w.])[0-9]+$", self.statement[max(0, at - _LONGEST_SHOWN_NUMBER) : at])
            after = re.match("[0-9]+", self.statement[at + 1 : at + _LONGEST_SHOWN_NUMBER])
            if before and after:
                raise InputError(f"{decimal_comma(f'{before[0]},{after[0]}').cause}; or put a space after the comma")

    def syntax_error(self) -> InputError:
        """Make the error for a next token that cannot stand there."""
        statement = self.statement
        if self.tokens[self.at] == END:
            return InputError(f"syntax error: the line ends too early, after {statement[-30:].strip()!r}")
        at = self.offsets[self.at]
        for match in re.finditer(r"(?<![\w.])[0-9.]+(,[0-9]+)+", statement) if statement[at] in ",;" else ():
            if match.start() <= at + 1 and (match.end() >= at or "[" in statement[:at]):
                return decimal_comma(match[0])
        return InputError(f"syntax error in column {at + 1}, at {shorten(statement[at:], 30)!r}")
