"""This module picks a reader or a writer by a file's extension, or by its content."""

from __future__ import annotations

import importlib
import os
import re
from pathlib import PurePath

from polysa_jax.formats.compression import without_suffix
from polysa_jax.formats.text import located, read_text, tidy, write_text
from polysa_jax.model.collector import collector_paused
from polysa_jax.model.errors import InputError, shorten
from polysa_jax.model.problem import Problem

_READERS = {"csp": "csp", "mps": "mps", "lp": "lp", "smt2": "smtlib.script", "ine": "cdd", "ext": "cdd"}
_WRITERS = {"csp": "csp_writer", "smt2": "smtlib.writer", "ine": "cdd", "lp": "lp_writer", "mps": "mps_writer"}
_ALIASES = {"smt": "smt2", "smtlib": "smt2", "fmps": "mps"}
SMTLIB_COMMAND = (
    r"\(\s*(;.*\n\s*)*(set-|declare-|define-|assert|check-sat|push|echo|reset-assertions|(pop|reset|exit)[\s0-9]*\)"
    r"|get-(info|option|model|value|assertions|assignment|proof|unsat|objectives))"
)
_SIGNATURES = {
    "smt2": SMTLIB_COMMAND,
    "mps": r"ROWS[ \t]*$",
    "ine": r"begin[ \t]*$",
    "lp": r"(subject[ \t]+to|such[ \t]+that|s\.t\.|st|end):?[ \t]*$",
}


def extension_of(path: str | os.PathLike[str]) -> str:
    return PurePath(without_suffix(os.fspath(path)).lower()).suffix[1:]


def format_of(text: str, name: str | None = None, path: str | os.PathLike[str] = "") -> str:
    """Return the format that is named, or else the one that the extension, or failing that the text, points to."""
    kind = (name or extension_of(path)).lower().lstrip(".")
    kind = _ALIASES.get(kind, kind)
    if kind in _READERS:
        return kind
    if name is not None:
        raise InputError(f"unknown format {shorten(name)!r}: choose from {', '.join(_READERS)}")
    flags = re.IGNORECASE | re.MULTILINE
    return next((kind for kind, mark in _SIGNATURES.items() if re.search(rf"^[ \t]*{mark}", text, flags)), "csp")


def parse(text: str, format: str | None = None, *, relax: bool = False, time_limit: float | None = None) -> Problem:
    r"""Read a problem from text.

    Args:
        text: The problem, as it would stand in a file.
        format: One of `"csp"`, `"mps"`, `"lp"`, `"smt2"`, `"ine"` and `"ext"`. By default, the text decides.
        relax: Whether to read integer variables as reals.
        time_limit: The seconds for the convex hull of a list of points, as in an `.ext` file.

    Returns:
        The problem, with any objectives that the text gives.

    Raises:
        InputError: If the text cannot be read. The message gives the line and the cause.
        LimitReached: If a hull passes the time limit or the default memory limit.

    Examples:
        >>> problem = ps.parse("var x, y in [0, 9]\nx + 2y <= 12\nmaximize x + y")
        >>> ps.optimize(problem).value
        Fraction(21, 2)
    """
    kind = format_of(text := tidy(text), format)
    reader = importlib.import_module(f"polysa_jax.formats.{_READERS[kind]}")
    if kind in ("ine", "ext"):
        return reader.parse(text, kind == "ext", time_limit)
    with collector_paused():
        return reader.parse(text, relax=relax)


def require_content(text: str) -> str:
    """Raise InputError for empty text, which is more often a failed download or export than a problem."""
    if not text.strip():
        raise InputError("the input is empty")
    return text


def read(
    path: str | os.PathLike[str], format: str | None = None, *, relax: bool = False, time_limit: float | None = None
) -> Problem:
    """Read a problem from a file, which may be compressed with gzip, bzip2 or xz.

    Args:
        path: The file.
        format: One of `"csp"`, `"mps"`, `"lp"`, `"smt2"`, `"ine"` and `"ext"`. By default the extension decides, or
            failing that the content.
        relax: Whether to read integer variables as reals.
        time_limit: The seconds for the convex hull of a list of points, as in an `.ext` file.

    Returns:
        The problem. For an SMT-LIB script, that is the problem of its last `check-sat`.

    Raises:
        InputError: If the file cannot be read. The message gives the file, the line and the cause.
        LimitReached: If a hull passes the time limit or the default memory limit.

    Examples:
        >>> ps.read("examples/bakery.lp").names
        ('bread', 'cake')
    """
    with located(file=os.fspath(path)):
        text = require_content(read_text(path))
        return parse(text, format_of(text, format, path), relax=relax, time_limit=time_limit)


def unparse(problem: Problem, format: str) -> str:
    if format not in _WRITERS:
        raise InputError(f"cannot write the format {shorten(format)!r}: choose from {', '.join(_WRITERS)}")
    problem.refuse_parameters()
    return importlib.import_module(f"polysa_jax.formats.{_WRITERS[format]}").unparse(problem)


def write(problem: Problem, path: str | os.PathLike[str], format: str | None = None) -> None:
    """Write a problem to a file.

    Names change where the format needs it. In SMT-LIB, a bar or a backslash becomes `_`, and a built-in name, or one
    that starts with `@` or `.`, gains a `_`. In LP, a name that starts with `e` gains a `_`, and letters are written in
    ASCII.

    Args:
        problem: The problem.
        path: The file. A name that ends in `.gz`, `.bz2` or `.xz` gives a compressed file.
        format: One of `"csp"`, `"mps"`, `"lp"`, `"smt2"` and `"ine"`. By default the extension decides.

    Raises:
        InputError: If the format cannot hold the problem. No file is written then.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> ps.write(ps.Problem({"budget": x + 2 * y <= 12}), "plan.lp")
        >>> ps.read("plan.lp").constraints[0].formula
        x + 2*y <= 12
    """
    with located(file=os.fspath(path)):
        write_text(path, unparse(problem, format or extension_of(path)))
