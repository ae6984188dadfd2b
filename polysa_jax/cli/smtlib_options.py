"""This module holds the options of an SMT-LIB script, as `set-option` and `get-option` see them."""

from __future__ import annotations

from typing import Any

from polysa_jax.formats.smtlib.sexpr import text_of
from polysa_jax.model.errors import InputError, shorten

_SWITCHES = (
    *(":print-success", ":global-declarations"),
    *(":produce-models", ":produce-assignments", ":produce-unsat-cores", ":produce-unsat-assumptions"),
)
_FIXED = {
    **dict.fromkeys((":produce-proofs", ":produce-assertions", ":interactive-mode"), "false"),
    **dict.fromkeys((":verbosity", ":reproducible-resource-limit"), "0"),
    ":regular-output-channel": '"stdout"',
}
"""These options can have only this value. No channel is ever a file."""
_DEFAULTS = {
    **dict.fromkeys(_SWITCHES, "false"),
    **_FIXED,
    ":diagnostic-output-channel": '"stderr"',
    ":opt.priority": "lex",
}
_MAX_SEED_DIGITS = 19
"""Any number of so many digits fits in the 64 bits of a seed."""


class Options(dict[str, str]):
    """`Options` maps each option to its SMT-LIB text. Models and cores are on offer whatever their switches say."""

    def __init__(self, seed: int) -> None:
        super().__init__({**_DEFAULTS, ":random-seed": str(seed)})

    def accept(self, key: str, value: Any) -> bool:
        """Set the option if it can take effect, and say whether it did."""
        key, text = ":global-declarations" if key == ":global-decls" else key, text_of(value)
        if key in _SWITCHES and text not in ("true", "false"):
            raise InputError(f"{key} must be true or false, not {shorten(text)}")
        if key == ":random-seed":
            honoured = text.isascii() and text.isdecimal() and len(text) <= _MAX_SEED_DIGITS
        elif key == ":diagnostic-output-channel":
            honoured = text in ('"stdout"', '"stderr"')
        else:
            honoured = key in self and _FIXED.get(key, text) == text
        if honoured:
            self[key] = text
        return honoured
