"""The workbench: type or generate problems, solve them, and add and remove constraints live."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import ipywidgets as widgets
from plotly.graph_objects import FigureWidget

from polysa_jax.explore import bench_views as views
from polysa_jax.explore import display, interactive, markup
from polysa_jax.explore.cut_frames import film_of
from polysa_jax.explore.scene import scene_of
from polysa_jax.formats import csp
from polysa_jax.formats.files import parse
from polysa_jax.methods import METHODS
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import LimitReached
from polysa_jax.model.constraints import Constraint
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.model.families import Family
from polysa_jax.model.problem import Problem
from polysa_jax.queries.api import optimize
from polysa_jax.queries.optimize import Optimum
from polysa_jax.queries.session import Session
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import solve_batch

EXAMPLE = "var x, y in [-10, 10]\n2x - 6y <= 4\nx + y < 12\nx*y != 8\nx <= -2 or y >= 3\n"
_MAX_COEFFICIENTS, _MAX_SOLUTIONS, _MAX_LISTED = 1 << 26, 10_000, 500
_FIGURE_WIDTH = 600
"""In pixels. A Plotly widget does not shrink to its column, which would cut its legend off."""
_RANDOM = {
    "Variables": 3,
    "Inequalities": 4,
    "Disequations": 2,
    "Atoms in each": 1,
    "Domain length": 20,
    "Tightness": 0.0,
    "Problems": 1,
    "Seed": 0,
}


def _field(label: str, value: float) -> Any:
    kind = widgets.IntText if isinstance(value, int) else widgets.FloatText
    return kind(value, description=label, style={"description_width": "105px"}, layout={"width": "198px"})


def _figure_widget(figure: Any) -> Any:
    return FigureWidget(figure.update_layout(width=_FIGURE_WIDTH))


def _wrapped(*children: Any) -> Any:
    return widgets.HBox(children, layout={"flex_flow": "row wrap"})


class Workbench(widgets.VBox):
    """`session` is the problem on show, for use in other cells."""

    def __init__(self, text: str | None = None) -> None:
        self.session: Session | None = None
        self.batch: Batch | None = None
        self.buttons: dict[str, Any] = {}
        self.text = widgets.Textarea(EXAMPLE if text is None else text, rows=8, layout={"width": "98%"})
        self.random = {label: _field(label, value) for label, value in _RANDOM.items()}
        style = {"description_width": "105px"}
        self.method = widgets.Dropdown(
            options=list(METHODS), description="Method", style=style, layout={"width": "198px"}
        )
        self.restarts, self.wanted = _field("Restarts", 16), _field("Solutions", 3)
        self.time_limit, self.which = _field("Time limit (s)", 30.0), _field("Show problem", 1)
        self.addition = widgets.Text(placeholder="a constraint, such as x + y >= 3", layout={"flex": "1"})
        self.held = widgets.Select(rows=6, layout={"flex": "1"})
        self.mistakes = {place: widgets.HTML().add_class(f"polysa-{place}-mistake") for place in ("problem", "live")}
        self.panels = {
            name: widgets.HTML().add_class(f"polysa-{name}")
            for name in ("batch", "verdict", "solutions", "problem", "steps", "plot")
        }
        self.picture = widgets.Image(format="png", layout={"width": "100%", "max_width": "520px", "display": "none"})
        self.figures = {name: widgets.VBox().add_class(f"polysa-{name}") for name in ("region", "cuts")}
        self.panels["verdict"].value = views.note(
            "Press Solve. A method's first run also compiles, which takes seconds."
        )
        self.tabs = widgets.Tab(
            [self.text, _wrapped(*self.random.values())], titles=["Type a problem", "Random problems"]
        )
        self.browser = _wrapped(self.which, self._button("Show", self.show, "problem"))
        self.browser.layout.display = "none"
        inputs = [
            self.tabs,
            self.mistakes["problem"],
            _wrapped(self.method, self.restarts, self.wanted, self.time_limit),
            self._button("Solve", self.solve, "problem", button_style="primary"),
            self.browser,
            widgets.HTML(views.heading("Add and remove constraints")),
            widgets.HBox([self.addition, self._button("Add", self.add, "live")]),
            self.mistakes["live"],
            widgets.HBox([self.held, self._button("Remove", self.remove, "live")]),
        ]
        batch, verdict, solutions, problem, steps, plot = self.panels.values()
        region, cuts = self.figures.values()
        outputs = [batch, verdict, self.picture, region, plot, solutions, problem, steps, cuts]
        columns = (
            widgets.VBox(inputs, layout={"flex": "0 1 440px", "margin": "0 24px 0 0"}),
            widgets.VBox(outputs, layout={"flex": "1 1 480px", "min_width": "0"}),
        )
        super().__init__(
            [widgets.HTML("<h2 style='margin:4px 0'>Polyhedron search workbench</h2>"), _wrapped(*columns)]
        )

    def _button(self, label: str, action: Callable[[], None], place: str, **style: Any) -> Any:
        def clicked(_: Any) -> None:
            for mistake in self.mistakes.values():
                mistake.value = ""
            button.disabled, button.description = True, "Working…"
            try:
                action()
            except InputError as error:
                self.mistakes[place].value = views.mistake(error)
            finally:
                button.disabled, button.description = False, label

        button = self.buttons[label] = widgets.Button(description=label, layout={"width": "90px"}, **style)
        button.on_click(clicked)
        return button

    def _search(self) -> dict[str, Any]:
        whole_number("Solutions", self.wanted.value, 1, _MAX_SOLUTIONS)
        return {"method": self.method.value, "restarts": self.restarts.value, "time_limit": self.time_limit.value}

    def solve(self) -> None:
        self._clear()
        self.session, self.held.options = None, []
        self.batch, self.panels["batch"].value, self.browser.layout.display = None, "", "none"
        if self.tabs.selected_index == 0:
            self._open(parse(self.text.value, "csp"))
            return
        least = {
            "Variables": 1,
            "Inequalities": 0,
            "Disequations": 0,
            "Domain length": 1,
            "Atoms in each": 1,
            "Problems": 1,
        }
        n, k, q, d, t, count = (whole_number(label, self.random[label].value, low) for label, low in least.items())
        family = Family(n, k, q, d, t, self.random["Tightness"].value)
        if family.size * count > _MAX_COEFFICIENTS:
            raise InputError(f"that is past the workbench's {_MAX_COEFFICIENTS:,} coefficients: use `polysa sweep`")
        self.batch, began = family.batch(count, self.random["Seed"].value), time.perf_counter()
        if count > 1:
            self.browser.layout.display = "flex"
            counts = solve_batch(self.batch, progress=False, **self._search()).counts
            tally = ", ".join(f"{number:,} {word}" for word, number in counts.items())
            self.panels["batch"].value = markup.block(
                f"All {count:,}: {tally}, in {views.duration(time.perf_counter() - began)}"
            )
        self.which.value = 1
        self.show()

    def show(self) -> None:
        assert self.batch is not None
        self._open(self.batch[whole_number("Show problem", self.which.value, 1, len(self.batch)) - 1])

    def _open(self, problem: Problem) -> None:
        search = self._search()
        self.session, self.opened_with = Session(problem, **search), search
        self._refresh()

    def _live(self) -> Session:
        if self.session is None:
            raise InputError("solve a problem first")
        return self.session

    def add(self) -> None:
        session = self._live()
        try:
            constraints = csp.parse(self.addition.value, session.problem.variables).constraints
        except InputError as error:
            raise InputError(error.cause) from None
        if len(constraints) != 1:
            raise InputError("type a constraint, such as x + y >= 3")
        session.add(Constraint(constraints[0].formula, constraints[0].name))
        self.addition.value = ""
        self._refresh()

    def remove(self) -> None:
        session = self._live()
        if self.held.value is None:
            raise InputError("choose a constraint from the list")
        session.remove(self.held.value)
        self._refresh()

    def _clear(self) -> None:
        """Take down every answer, so that nothing stale stays if the next step fails."""
        for name in ("verdict", "solutions", "problem", "steps", "plot"):
            self.panels[name].value = ""
        self.picture.layout.display = "none"
        for box in self.figures.values():
            old, box.children = box.children, ()
            for figure in old:
                figure.close()

    def _refresh(self) -> None:
        if self._search() != self.opened_with:
            self._open(self._live().problem)
            return
        session, panels, limit = self._live(), self.panels, self.time_limit.value
        self.held.options = [(shorten(repr(one.constraints[0]), 80), one) for one in session.handles[-_MAX_LISTED:]]
        self.held.index = len(self.held.options) - 1 if self.held.options else None
        self._clear()
        panels["problem"].value = display.problem_html(session.problem)
        began, result, optimum = time.perf_counter(), session.solve(), None
        if session.problem.has_objective and result.solution is not None:
            optimum = optimize(session.problem, progress=False, **self._search())
        panels["verdict"].value = views.verdict(result, optimum, time.perf_counter() - began)
        title = "Solutions" if optimum is None else "Some solutions, whatever their value"
        panels["solutions"].value = views.solutions(result, self.wanted.value, limit, title)
        try:
            self._draw(result, optimum)
        except (InputError, LimitReached) as error:
            panels["plot"].value = views.note(f"No plot: {error}")
        try:
            replayed = views.replay(result, limit)
            panels["steps"].value = views.steps(result, replayed)
            if len(replayed) > 1:
                film = film_of(
                    result.problem, replayed, None, (interactive.MAX_STEPS, 3), Settings.of(time_limit=limit)
                )
                self.figures["cuts"].children = [_figure_widget(interactive.cuts(film))]
        except (InputError, LimitReached) as error:
            panels["steps"].value += views.note(f"The cuts are not shown: {error}")

    def _draw(self, result: Result, optimum: Optimum | None) -> None:
        settings = Settings.of(time_limit=self.time_limit.value)
        scene = scene_of(result.problem, None, settings, solution=result.solution, optimum=optimum)
        if scene.d == 3:
            self.figures["region"].children = [_figure_widget(interactive.region(scene))]
        else:
            self.picture.value, self.picture.layout.display = views.picture(scene), "block"
