"""What the two jobs hand back, item by item."""

from __future__ import annotations

from typing import NamedTuple


class Accepted(NamedTuple):
    """The request can be carried out. Before this, nothing on the page changes."""

    text: str


class Panel(NamedTuple):
    """One part of the answer, whole. It replaces an earlier one of the same name."""

    name: str
    html: str
    figure: str | None = None
    """A Plotly figure as JSON, which goes below the HTML."""


class Step(NamedTuple):
    """The work that comes next, in words such as `drawing the region`."""

    doing: str


class Solved(NamedTuple):
    """The problem and its answer, pickled. The kernel hands them from one process to the other without reading them."""

    pickled: bytes
