"""This module splits an LP file into tokens, and finds its section headers and the comments that carry meaning."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from polysa_jax.formats.program import section_refusal
from polysa_jax.formats.text import MINUS_SIGNS, numbered_lines, refuse_colour_codes
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.numbers import decimal_comma

_SIGN = f"[-+{MINUS_SIGNS}]"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?"
_RELATION = r"<=|=<|>=|=>|==|[<>=≤≥]"
_LETTER = rf"[^-+{MINUS_SIGNS}\s<>=≤≥:*^]"
_INDEX = r"\[[^\s\[\]]*+\]|\([^\s()]*+\)"
_REST_OF_NAME = rf"(?:{_LETTER[:-1]}\[(]++|{_INDEX}|[\[(])*+"
_TOKEN = re.compile(
    rf"(?P<comma>[0-9.]*+,[0-9][0-9,.]*)|(?P<number>{_NUMBER})|(?P<arrow><?->)|(?P<relation>{_RELATION})"
    rf"|(?P<sign>{_SIGN})|(?P<colon>:)|(?P<name>(?![\[\]]){_LETTER}{_REST_OF_NAME})|(?P<other>\S)"
)
_GUROBI_TOKEN = re.compile(
    rf"(?P<comma>[0-9.]*+,[0-9][0-9,.]*+(?!\S))|(?P<number>{_NUMBER}(?![^\s:]))|(?P<arrow><?->(?!\S))"
    rf"|(?P<relation>{_RELATION})|(?P<sign>{_SIGN})|(?P<colon>:)|(?P<other>[\[\]*^](?!\S))|(?P<name>[^\s:]+)"
)
"""This pattern is for Gurobi, which writes names as they are, and so needs spaces around every operator."""
_TERM, _GUROBI_TERM = (
    re.compile(rf"({_SIGN}?)\s*+((?>{_NUMBER}){gap})?\s*+(?!(?i:inf))([^\W\d]{rest})\s*+(?!:)")
    for gap, rest in (("", _REST_OF_NAME), (r"(?=\s)", r"[^\s:]*+"))
)
"""This matches a sign, a coefficient and a plain name, which is neither a label nor a word for infinity."""
_SUMS = ("max", "min", "rows", "lazy")
"""These sections hold sums."""
_LONGEST_RUN = 1 << 12
"""A longer sum comes in several tokens, so that the memory estimate sees it grow."""
_BEFORE_A_LIMIT = ("relation", "sign", "arrow")
_PUNCTUATION = rf"(?P<close>\))|(?P<separator>,)|(?P<relation>{_RELATION})|(?P<sign>{_SIGN})|(?P<colon>:)"
_FUNCTION_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER})|(?P<open>\()|{_PUNCTUATION}"
    rf"|(?P<name>(?:(?<==)|(?<==\s))\w+|(?:{_INDEX}|(?![(),]){_LETTER})++)|(?P<other>\S)"
)
"""This pattern is for functions and points, where parentheses and commas are punctuation, unless in an index."""
_GUROBI_FUNCTION_TOKEN = re.compile(
    rf"(?P<number>{_NUMBER}(?![^\s:,)]))|(?P<open>\((?!\S)|\((?={_SIGN}?{_NUMBER}\s*,))|{_PUNCTUATION}"
    r"|(?P<name>[^\s:]+)"
)
_SETTING = re.compile(rf"(?<!\S)(priority|weight|abstol|reltol)\s*=\s*({_SIGN}?{_NUMBER})", re.IGNORECASE)

_HEADERS = {
    "max": r"max(?:imi[sz]e|imum)?",
    "min": r"min(?:imi[sz]e|imum)?",
    "rows": r"subject\s+to|such\s+that|s\.t\.|st\.?",
    "lazy": r"lazy\s+constraints(?:\s+-?[0-9]+\s*$)?",
    "cuts": r"(?:user|model)\s+cuts",
    "functions": r"general\s+constr(?:aints?|s)|gencons|g\.c\.",
    "tables": r"pwlobj",
    "refused": r"pwl|delayed\s+rows|partial\s+integers?|scenario(?:\s+[^\s<>=]+\s*$)?",
    "bounds": r"bounds?",
    "integer": r"gen(?:erals?)?|integers?",
    "binary": r"bin(?:ary|aries)?",
    "semi_integer": r"semi[- ]integers?",
    "semi_continuous": r"semi(?:s|[- ]continuous)?",
    "sets": r"sos",
    "end": r"end",
}
LISTS = ("integer", "binary", "semi_integer", "semi_continuous")
"""These sections only name variables."""
_HEADER = re.compile(
    rf"(?P<indent>\s*+)(?:{'|'.join(f'(?P<{kind}>{words})' for kind, words in _HEADERS.items())})"
    r"(?:\s*:\s*$|(?=\s|$)(?!\s*[:<>=]|\s+free\s*$))",
    re.IGNORECASE,
)
_MULTIPLE = re.compile(r"\s+multi-objectives?\b", re.IGNORECASE)
_STARTS_A_LIST = re.compile(
    rf"\s+(?:{_SIGN}?\s*(?:{_NUMBER}|inf|infinity)\s*(?:{_RELATION})\s*)?(?![0-9.]){_LETTER}", re.IGNORECASE
)
"""This matches what may follow `Bounds` or `General` on its line, and can follow no variable of that name."""
_COMPARISON = re.compile(rf"[\w\])]\s*+(?:{_RELATION})\s*+{_SIGN}?\s*+[\w.]")
# An editor may have changed the spaces and the dash of these comments.
_GUROBI_MARK = re.compile(r"LP\s+format\W+for\s+model\s+browsing", re.IGNORECASE)
_ORTOOLS_MARK = re.compile(r"Generated\s+by\s+MPModelProtoExporter", re.IGNORECASE)
_GLPK_CONSTANT = re.compile(rf"\*\s*constant\s+term\s*=\s*({_SIGN}?{_NUMBER})\s*\*\\", re.IGNORECASE)


@dataclass(slots=True)
class Token:
    kind: str
    text: str
    line: int
    terms: Sequence[tuple[str, ...]] = ()
    """A token of kind `terms` is a run of plain terms. Each has its sign, its coefficient and its name."""


class Scanner:
    """A `Scanner` iterates over a file's tokens. A header has the kind `section`, and the last token the kind `end`."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.from_gurobi = self.from_ortools = self.several_objectives = False
        self.objective_constant: Token | None = None
        self.section = ""
        self._indent, self._last = 0, ""

    def __iter__(self) -> Iterator[Token]:
        lines, number = numbered_lines(self.text), 0
        for number, whole in lines:
            refuse_colour_codes(line := self._without_comment(whole, number), number)
            if self._last != "sign" and (header := self._header(line)):  # after a sign, only a variable can come
                if header.lastgroup == "end":
                    self._require_nothing_more(lines)
                    yield from itertools.repeat(Token("end", "End", number))
                yield from self._entered(header, number)
                line = _MULTIPLE.sub("", line[header.end() :], 1) if self.several_objectives else line[header.end() :]
                self._last = "section"
            start = 0
            for setting in _SETTING.finditer(line) if self.several_objectives else ():
                yield from self._tokens(line, start, setting.start(), number)
                self._last, start = "setting", setting.end()
                yield Token("setting", f"{setting[1].lower()} {setting[2]}", number)
            yield from self._tokens(line, start, len(line), number)
        raise InputError("End is missing: the file may be cut short", number)

    def _without_comment(self, line: str, number: int) -> str:
        if "\\" not in line:
            return line.rstrip()
        # In Gurobi's files, a backslash inside a word is part of a name.
        code, comment = [*re.split(r"(?<!\S)\\" if self.from_gurobi else r"\\", line, maxsplit=1), ""][:2]
        if not self.section:
            self.from_gurobi |= bool(_GUROBI_MARK.search(comment))
            self.from_ortools |= bool(_ORTOOLS_MARK.search(comment))
        elif self.section in ("max", "min") and (match := _GLPK_CONSTANT.match(comment)):
            self.objective_constant = Token("number", match[1], number)
        return code.rstrip()

    def _header(self, line: str) -> re.Match[str] | None:
        match = _HEADER.match(line)
        if match is None:
            return None
        alone = match.end() == len(line)
        if self.from_gurobi and self.section and len(match["indent"]) > self._indent:
            return None  # Gurobi indents all but the headers
        if match.lastgroup in ("max", "min"):  # further down, `min` and `st` can only be variables
            return None if self.section else match
        if match.lastgroup == "rows":
            return match if self.section in ("", "max", "min") else None
        if match.lastgroup in ("bounds", "sets", *LISTS):
            is_short = len(match[match.lastgroup]) <= len("semi")  # as likely a variable, if a bound follows
            return match if alone or (_STARTS_A_LIST.match(line, match.end()) and not is_short) else None
        return match if alone or match.lastgroup in ("lazy", "cuts") else None

    def _entered(self, header: re.Match[str], number: int) -> Iterator[Token]:
        kind = header.lastgroup or ""
        if kind == "refused":
            raise section_refusal(" ".join(header[kind].split()), number)
        if not self.section:
            self._indent = len(header["indent"])
        self.section = kind
        self.several_objectives = kind in ("max", "min") and bool(_MULTIPLE.match(header.string, header.end()))
        yield Token("section", "multi-" * self.several_objectives + kind, number)

    def _tokens(self, line: str, at: int, stop: int, number: int) -> Iterator[Token]:
        pattern, term = (_GUROBI_TOKEN, _GUROBI_TERM.match) if self.from_gurobi else (_TOKEN, _TERM.match)
        if self.section in ("functions", "tables"):
            pattern = _GUROBI_FUNCTION_TOKEN if self.from_gurobi else _FUNCTION_TOKEN
        has_sums = self.section in _SUMS
        while match := pattern.search(line, at, stop):
            kind, at = match.lastgroup or "", match.end()
            if not self.section:
                raise InputError(f"expected Minimize or Maximize, not {shorten(match[0])!r}", number)
            if kind == "comma":
                raise InputError(decimal_comma(match[0]).cause, number)
            token = Token(kind, match[0], number)
            starts_a_term = self._last == "colon" or (kind == "sign" and self._last not in _BEFORE_A_LIMIT)
            if has_sums and starts_a_term and (found := term(line, match.start(), stop)):
                token.kind, token.terms, at = "terms", (terms := [found.groups("")]), found.end()
                while (found := term(line, at, stop)) and found[1] and len(terms) < _LONGEST_RUN:
                    terms.append(found.groups(""))
                    at = found.end()
            self._last = token.kind
            yield token

    def _require_nothing_more(self, lines: Iterator[tuple[int, str]]) -> None:
        """Raise InputError for a constraint or a section after `End`, which would be lost. Notes may stand there."""
        for number, whole in lines:
            line = whole.partition("\\")[0].rstrip()
            header = _HEADER.match(line)
            is_section = header and header.end() == len(line) and header.lastgroup != "end"
            if is_section or _COMPARISON.search(line):
                raise InputError(f"{shorten(line.strip())!r} comes after End, where it would have no effect", number)
