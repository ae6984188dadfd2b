"""This module defines what the two jobs hand back, item by item."""

from __future__ import annotations

from typing import NamedTuple


class Accepted(NamedTuple):
    """`Accepted` says that the request can be carried out. Before it, nothing on the page changes."""

    text: str


class Panel(NamedTuple):
    """A `Panel` is one whole part of the answer. It replaces an earlier one of the same name."""

    name: str
    html: str
    figure: str | None = None
    """This is a Plotly figure as JSON, which goes below the HTML."""


class Step(NamedTuple):
    """A `Step` announces the work that comes next, in words such as `drawing the region`."""

    doing: str


class Solved(NamedTuple):
    """`Solved` holds the pickled problem and answer.

    The notebook's kernel hands them from one process to the other without reading them.
    """

    pickled: bytes
