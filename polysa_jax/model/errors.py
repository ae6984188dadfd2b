"""This module defines the errors and warnings that users are meant to see."""

from __future__ import annotations

import contextlib
import importlib
import os
import sys
import warnings
from types import ModuleType


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


class InputError(ValueError):
    r"""This error says that input cannot be used. It is a `ValueError` whose message names the cause and the place.

    Attributes:
        cause: The message without the place.
        line: The line in the text or the file, if it is known.
        file: The name of the file, if there is one.

    Examples:
        >>> try:
        ...     ps.parse("var x\nx + z <= 1")
        ... except ps.InputError as error:
        ...     print(error.line)
        2
    """

    def __init__(self, cause: str, line: int | None = None, file: str | None = None) -> None:
        super().__init__(cause)
        self.cause, self.line, self.file = cause, line, file

    def __str__(self) -> str:
        place = [part for part in (self.file, self.line and f"line {self.line}") if part]
        return f"{', '.join(place)}: {self.cause}" if place else self.cause


def integer_refusal(action: str, name: str) -> InputError:
    """Make the error for an `action` that needs real variables, and is given the integer of this name."""
    return InputError(
        f"{action} takes no integer variables, and {shorten(name)} is one. "
        "Solving and optimising with the method auto do. For the relaxation, declare reals, or read the file with relax"
    )


def warn(message: str) -> None:
    """Warn of input that may not mean what its author thinks, at the caller's own line."""
    package, level, frame = os.path.dirname(os.path.dirname(__file__)) + os.sep, 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith((package, "<string>", contextlib.__file__)):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)


def shorten(text: str, width: int = 60) -> str:
    """Cut users' text to a length that fits in a message."""
    return text if len(text) <= width else text[: width - 1] + "…"


def whole_number(name: str, value: object, least: int, most: int | None = None) -> int:
    """Validate a setting that counts something."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise InputError(f"{name} must be a whole number, not {value!r}")
    number: int = value.__index__()
    if number < least:
        raise InputError(f"{name} must be at least {least}, not {number}")
    if most is not None and number > most:
        raise InputError(f"{name} must be at most {most:,}, not {number:,}")
    return number


def require_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtra(f"this needs {module}, from the {extra} extra: pip install 'polysa_jax[{extra}]'") from error
