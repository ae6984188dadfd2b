"""This module defines the widget, which answers the page's messages at once and leaves all work to `Requests`."""

from __future__ import annotations

import uuid
from importlib import resources
from typing import Any

import anywidget
import traitlets

from polysa_jax.explore.bench import form
from polysa_jax.explore.bench.edits import listed
from polysa_jax.explore.bench.requests import Message, Requests
from polysa_jax.explore.bench.worker import described
from polysa_jax.formats.files import parse
from polysa_jax.formats.text import tidy
from polysa_jax.methods import METHODS
from polysa_jax.queries.session import Session

EXAMPLE = "var x, y in [-10, 10]\n2x - 6y <= 4\nx + y < 12\nx*y != 8\nx <= -2 or y >= 3\n"


def _source(*names: str) -> str:
    return "\n".join(resources.files(__package__).joinpath(name).read_text("utf-8") for name in names)


def _defaults(*fields: form.NumberField) -> list[tuple[str, str]]:
    return [(field.label, f"{field.default:g}") for field in fields]


class Workbench(anywidget.AnyWidget):
    """A `Workbench` is the page on which you type a problem and see its answer.

    Its `session` gives other cells the problem on show.
    """

    _esm = _source(
        "figures.js", "connection.js", "answer.js", "page.js"
    )  # a widget's script cannot import its siblings
    _css = _source("page.css")
    _page = traitlets.Dict().tag(sync=True)

    def __init__(self, text: str | None = None) -> None:
        self._requests = Requests(self.send)
        self._session: tuple[form.Request, Session] | None = None
        page = {
            "html": _source("page.html"),
            "text": EXAMPLE if text is None else tidy(text),
            "identity": uuid.uuid4().hex,
            "methods": list(METHODS),
            "fields": {
                "search": _defaults(*form.SEARCH_FIELDS),
                "random": _defaults(*form.RANDOM_FIELDS),
                "shown": _defaults(form.SHOWN_FIELD),
            },
            "maxCharacters": form.MAX_CHARACTERS,
        }
        super().__init__(_page=page)
        self.on_msg(lambda _, message, __: self._receive(message))

    @property
    def session(self) -> Session | None:
        """Return a session with the problem and the settings on show, or None before the first request."""
        if (shown := self._requests.shown) is None:
            return None
        if self._session is None or self._session[0] is not shown:
            problem = parse(shown.text, "csp")
            self._session = shown, Session(problem, shown.method, shown.restarts, time_limit=shown.time_limit)
        return self._session[1]

    def _receive(self, message: Message) -> None:
        match message["type"]:
            case "opened":
                self._requests.greet()
            case "closed":
                self._requests.close()
            case "ping":
                self.send({"type": "pong"})
            case "stop":
                self._requests.stop()
            case "list":
                rows, earlier = listed(message["text"])
                self.send({"type": "list", "edit": message["edit"], "rows": rows, "earlier": earlier})
            case "plotly":
                from plotly.offline import get_plotlyjs

                self.send({"type": "plotly"}, [get_plotlyjs().encode()])
            case "request":
                try:
                    self._requests.submit(message["request"], form.request_from(message))
                except Exception as error:
                    self.send({"type": "refused", "request": message["request"], "message": described(error)})

    def close(self) -> None:
        """Take the workbench off the page, and end its processes."""
        self._requests.close()
        super().close()

    def _repr_mimebundle_(self, **options: Any) -> Any:
        self._requests.prepare()  # while the browser loads the page
        return super()._repr_mimebundle_(**options)

    def __repr__(self) -> str:
        return "Workbench()"
