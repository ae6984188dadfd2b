"""This module edits the text, which is the whole problem.

The list of constraints is read from it, and Add, Remove and Generate rewrite it.
"""

from __future__ import annotations

from collections import deque

from polysa_jax.explore.bench.form import MAX_CHARACTERS, Request
from polysa_jax.formats import csp
from polysa_jax.formats.csp_writer import unparse
from polysa_jax.formats.text import tidy
from polysa_jax.model.errors import InputError, shorten

_MAX_LISTED = 1000
"""The list shows at most this many constraints, since it is made anew whenever the typing pauses."""
_LISTED_WIDTH = 120


def listed(text: str) -> tuple[list[tuple[int, str]], int]:
    """Return the last constraints with their lines, and the number of those before them."""
    last = deque(enumerate(csp.constraint_lines(text)), _MAX_LISTED)
    rows = [(line, shorten(statement.strip(), _LISTED_WIDTH)) for _, (line, statement) in last]
    return rows, last[0][0] if last else 0


def _with_addition(text: str, addition: str) -> str:
    if "\n" in addition or not list(csp.constraint_lines(addition)):
        raise InputError("type a constraint, such as x + y >= 3; declarations and objectives go in the text box")
    text += "\n" * (not text.endswith("\n"))
    last_line = text.count("\n") + 1
    if last_line not in dict(csp.constraint_lines(text + addition)):
        raise InputError("the text ends with a backslash, which would continue into the new constraint", last_line - 1)
    return f"{text}{addition.strip()}\n"


def edited(request: Request) -> str:
    """Return the text after the request's edit, or raise InputError."""
    text = tidy(request.text)
    if (draw := request.draw) is not None:
        text = unparse(draw.family.problem(draw.shown, draw.seed))
    elif request.addition is not None:
        text = _with_addition(text, request.addition)
    elif request.removal is not None:
        if request.removal not in listed(text)[0]:
            raise InputError("the text has changed: choose the constraint again")
        text = csp.without_statement(text, request.removal[0])
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"the text box takes {MAX_CHARACTERS:,} characters: use `polysa solve`")
    return text
