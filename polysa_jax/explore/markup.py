"""This module makes pieces of HTML. Users' text enters only through `text` or `typeset`."""

from __future__ import annotations

import html
import re
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction
from typing import Any

from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import shorten
from polysa_jax.model.numbers import exact, number_text, to_float
from polysa_jax.model.printing import Namer

MAX_ROWS, MAX_COLUMNS = 20, 10
_MAX_FORMULA = 90
Table = Callable[[Sequence[str], Iterable[Sequence[str]], int], str]
"""This function makes a table from its header, its rows and their number."""
_SLOT = "\ue000"
_SIGNS = {"<=": "≤", ">=": "≥", "!=": "≠", " or ": " ∨ ", " and ": " ∧ ", "not ": "¬", "-": "−", "*": "·"}
_COLOURS = {"sat": "#1a7f37", "optimal": "#1a7f37", "unsat": "#c2272d", "infeasible": "#c2272d", "unknown": "#9a6700"}


def text(value: Any) -> str:
    """Escape a value for HTML, and for MathJax, whose delimiters do not match across elements."""
    return re.sub(r"[$\\]", r"<span>\g<0></span>", html.escape(str(value)))


def name(variable: str) -> str:
    if match := re.fullmatch(r"([^\W\d_]+)(?:([0-9]+)|\[([0-9,]+)\])", variable):
        return f"<i>{text(match[1])}</i><sub>{match[2] or match[3]}</sub>"
    return f"<i>{text(shorten(variable, 40))}</i>"


def typeset(printer: Callable[[Namer], str]) -> str:
    """Return a plain printer's output as HTML mathematics. Names are set aside while the rest is restyled."""
    names: list[str] = []

    def set_aside(variable: str) -> str:
        names.append(variable)
        return _SLOT

    plain = printer(set_aside)
    cut = len(plain) > _MAX_FORMULA * 1.5
    head, tail = (plain[:_MAX_FORMULA].rpartition(" ")[0], plain[-30:].partition(" ")[2]) if cut else (plain, "")
    shown = iter(names[: head.count(_SLOT)] + names[len(names) - tail.count(_SLOT) :])
    plain = re.sub(rf"(?<![\d/^.])([\d.]+)\*(?={_SLOT})", r"\1", f"{head} … {tail}" if cut else head)
    for ascii_form, sign in _SIGNS.items():
        plain = plain.replace(ascii_form, sign)
    plain = plain.replace("[−inf", "(−inf").replace("inf]", "inf)")
    styled = re.sub(r"\^([0-9.]+)", r"<sup>\1</sup>", html.escape(plain).replace(" in ", " ∈ ").replace("inf", "∞"))
    return (
        f'<span style="font-family:serif;font-size:1.1em">{re.sub(_SLOT, lambda _: name(next(shown)), styled)}</span>'
    )


def labelled(label: str, mathematics: str) -> str:
    return f'<span style="opacity:.65">{text(shorten(label, 40))}:</span> {mathematics}' if label else mathematics


def constraint(one: Constraint) -> str:
    return labelled(one.name or (f"line {one.line}" if one.line else ""), typeset(one.formula.text))


def number(value: Fraction | float) -> str:
    if not isinstance(value, float) and len(precise := number_text(value)) <= 12:
        return precise.replace("-", "−")
    rounded = f"{value if isinstance(value, float) else to_float(exact(value)):.6g}".replace("-", "−")
    return rounded if isinstance(value, float) else f"≈&nbsp;{rounded}"


def status(word: Any) -> str:
    return f'<strong style="color:{_COLOURS.get(str(word), "inherit")}">{text(word)}</strong>'


def table(header: Sequence[str], rows: Iterable[Sequence[str]], total: int) -> str:
    """Return a table of cells that are HTML already. Only the first `MAX_ROWS` rows are read."""

    def line(cells: Sequence[str], tag: str) -> str:
        shown = [*cells[:MAX_COLUMNS], *["…"] * (len(cells) > MAX_COLUMNS)]
        style = "text-align:left;padding:1px 14px 1px 0;line-height:1.5"
        return "<tr>" + "".join(f'<{tag} style="{style}">{cell}</{tag}>' for cell in shown) + "</tr>"

    lines = [line(header, "th")] * bool(header) + [
        line(row, "td") for _, row in zip(range(MAX_ROWS), rows, strict=False)
    ]
    lines += [line([f"… {total - MAX_ROWS:,} more"], "td")] * (total > MAX_ROWS)
    return f'<table style="margin:2px 0">{"".join(lines)}</table>' if total else ""


def block(title: str, *parts: str | None) -> str:
    return f'<div class="tex2jax_ignore mathjax_ignore"><div>{title}</div>{"".join(part or "" for part in parts)}</div>'
