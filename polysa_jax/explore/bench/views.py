"""This module makes the pieces of HTML that the workbench's panels share."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence

from polysa_jax.explore import markup
from polysa_jax.explore.bench.wording import in_page_terms
from polysa_jax.solvers.results import Solution

_CELLS_AT_ONCE = 4000
"""A browser lays out this many cells in a moment. Further rows wait in templates, until the user asks for them."""


def heading(title: str) -> str:
    return f"<h4>{title}</h4>"


def note(message: str) -> str:
    return f'<div class="polysa-note">{markup.text(in_page_terms(message))}</div>'


def duration(seconds: float) -> str:
    return f"{seconds:.2f}\N{NO-BREAK SPACE}s" if seconds >= 1 else f"{1000 * seconds:.2f}\N{NO-BREAK SPACE}ms"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], total: int) -> str:
    """Return a table as `markup.table` does, but with every column, and with a button for further rows."""
    if not total:
        return ""

    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{cell}</{tag}>' for cell in cells)}</tr>"

    lines, at_once = (line(row, "td") for row in rows), max(1, _CELLS_AT_ONCE // max(len(header), 2))
    first = "".join(itertools.islice(lines, shown := min(markup.MAX_ROWS, at_once)))
    further = "".join(
        f'<template data-left="{left:,}">{"".join(itertools.islice(lines, at_once))}</template>'
        for left in range(total - shown, 0, -at_once)
    )
    head = f"<thead>{line(header, 'th')}</thead>" * bool(header)
    return f'<div class="polysa-table"><div><table>{head}<tbody>{first}</tbody></table></div>{further}</div>'


def solutions(found: Sequence[Solution], has_objective: bool) -> str:
    names = list(found[0])
    rows = ([markup.number(one[name]) for name in names] for one in found)
    title = heading("Some solutions, whatever their value" if has_objective else "Solutions")
    return title + table(list(map(markup.name, names)), rows, len(found))
