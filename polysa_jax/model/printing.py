"""This module has the notation of `.csp` files, in which expressions and formulas print themselves."""

from __future__ import annotations

import re
from collections.abc import Callable

FUNCTIONS = ("sqrt", "cbrt", "abs", "exp", "log", "sin", "cos")
NAME_PATTERN = r"[^\W\d](?:\w|[\u0300-\u036f])*(?:\[[0-9]+(?:,[0-9]+)*\])?'*"
_RESERVED = rf"(var|in|or|and|not|(max|min)imi[sz]e|inf|true|false|{'|'.join(FUNCTIONS)})\b"

Namer = Callable[[str], str]


def name_text(name: str) -> str:
    """Write a name, in quotes unless it is a plain identifier."""
    if re.fullmatch(NAME_PATTERN, name) and not re.match(_RESERVED, name, re.IGNORECASE):
        return name
    escaped = name.replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n").replace("\r", "\\r")
    return f'"{escaped}"'


def indexed(name: str, place: tuple[int, ...]) -> str:
    """Return the name of an array's entry, such as `m[0,2]`."""
    return f"{name}[{','.join(map(str, place))}]"


def counted(count: int, noun: str) -> str:
    """Write a count with its noun, such as `1 constraint` or `2,000 constraints`."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def sum_text(pieces: list[str]) -> str:
    rest = (f" - {piece[1:]}" if piece.startswith("-") else f" + {piece}" for piece in pieces[1:])
    return pieces[0] + "".join(rest)


def aligned(table: list[list[str]]) -> list[str]:
    """Return the lines of a table, with each column set flush right."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return ["  ".join(map(str.rjust, row, widths)) for row in table]
