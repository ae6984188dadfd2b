"""This package has the notebook display, the plots and the workbench.

Matplotlib, Plotly and ipywidgets load on first use.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from polysa_jax.explore import display
from polysa_jax.methods import Method
from polysa_jax.model.errors import InputError, require_extra, whole_number
from polysa_jax.model.problem import Problem
from polysa_jax.queries.api import MAX_SAMPLES, optimize
from polysa_jax.queries.ensemble import ensemble
from polysa_jax.queries.ensemble_results import Comparison, Ensemble, Study
from polysa_jax.queries.optimize import Optimum
from polysa_jax.queries.session import Session
from polysa_jax.queries.trace import trace
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.settings import Settings
from polysa_jax.solvers.solve import as_problem
from polysa_jax.sweep.results import Sweep

display.install()


def _require_plotting(ax: Any, interactive: bool) -> None:
    require_extra("matplotlib", "notebook")
    if interactive:
        require_extra("plotly", "notebook")
        if ax is not None:
            raise InputError("an interactive plot is a figure of its own, and cannot be drawn on Matplotlib's `ax`")


def _study_of(sets: Mapping[Any, Any], seed: int) -> Study:
    """Build a study, and give each set of problems that has no ensemble yet one with the default settings."""
    waiting = {key: one for key, one in sets.items() if not isinstance(one, Ensemble | Comparison)}
    return Study({**sets, **ensemble(waiting, seed=seed)} if waiting or not sets else sets)


def _rates(subject: Sweep | Ensemble | Mapping[Any, Any], ax: Any, seed: int) -> Any:
    from polysa_jax.explore import canvas, ensemble_plot, study_plot, sweep_plot

    if isinstance(subject, Sweep):
        with canvas.panels(ax, lambda figure: sweep_plot.new_axes(figure, subject), 0) as panels:
            sweep_plot.draw(panels, subject)
    elif isinstance(subject, Ensemble | Comparison):
        with canvas.panels(ax, ensemble_plot.new_axes, 2) as panels:
            ensemble_plot.draw(panels, Comparison.of(subject))
    else:
        study = _study_of(subject, seed)
        with canvas.panels(ax, ensemble_plot.new_axes, 3) as panels:
            study_plot.draw(panels, study)
    return panels[0].figure


def plot(
    subject: Problem | Result | Optimum | Session | Sweep | Ensemble | Comparison | Study | Mapping[Any, Any],
    variables: Sequence[Any] | None = None,
    samples: int = 0,
    seed: int = 0,
    *,
    ax: Any = None,
    interactive: bool = False,
) -> Any:
    """Draw a feasible region, the summary of a sweep, or the miss rates of ensembles.

    A region comes with a result's solution, or with the optimum of an `Optimum` or of a problem that has an objective.
    An empty region shows the constraints that conflict. Plots need the `notebook` extra, and a region must
    have no integer variables.

    A projection with more than 80 corners, or 200 in space, is drawn slightly too large. Constraints and objectives are
    drawn only if they involve just the plotted variables, and non-linear disequations only in one or two dimensions.

    Args:
        subject: What to draw. A `Study`, or a dictionary of ensembles, shows the miss rate across its keys. Batches in
            such a dictionary get an ensemble with the default settings.
        variables: One, two or three variables to project the region on. By default, a region in up to three variables
            is drawn whole, and a larger one is projected on the first two.
        samples: The number of random solutions to scatter over the region.
        seed: The seed for those solutions, or for those ensembles.
        ax: Matplotlib axes to draw on, in place of a new figure. A region in space needs axes with `projection="3d"`. A
            sweep or an ensemble takes axes for each of its panels, or just one for its main panel.
        interactive: Whether to draw a region with Plotly, so that the mouse can turn it and zoom.

    Returns:
        The Matplotlib figure, or the Plotly figure if `interactive` is set.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> figure = ps.plot(ps.optimize(ps.Problem([x + 2 * y <= 12]), maximize=x + y))
        >>> figure.savefig("optimum.png")
    """
    _require_plotting(ax, interactive)
    from polysa_jax.explore import canvas, region_plot
    from polysa_jax.explore.scene import scene_of

    if isinstance(subject, Sweep | Ensemble | Mapping):
        if interactive:
            raise InputError("only regions and cuts have interactive plots")
        return _rates(subject, ax, seed)
    problem = as_problem(subject.problem if isinstance(subject, Result | Optimum | Session) else subject)
    problem.refuse_integers("drawing a region")  # before its optimum is sought
    optimum = subject if isinstance(subject, Optimum) else None
    if isinstance(subject, Problem | Session) and problem.has_objective:
        optimum = optimize(problem, seed=seed, progress=False)
    scene = scene_of(
        problem,
        variables,
        Settings.of(seed=seed),
        most_dimensions=3 if ax is None else canvas.dimensions_of(ax),
        samples=whole_number("samples", samples, 0, MAX_SAMPLES),
        solution=subject.solution if isinstance(subject, Result) else None,
        optimum=optimum,
    )
    if interactive:
        from polysa_jax.explore.interactive import region

        return region(scene)
    columns = region_plot.legend_columns(scene)
    with canvas.panels(ax, lambda figure: [region_plot.new_axes(figure, scene)], columns, scene.d) as (axes, *_):
        region_plot.draw(axes, scene)
    return axes.figure


def plot_cuts(
    problem: Problem,
    method: str | Method = "hsa",
    variables: Sequence[Any] | None = None,
    seed: int = 0,
    *,
    ax: Any = None,
    interactive: bool = False,
) -> Any:
    """Draw each cut of HSA or POLYSA, with the points that it removes and makes, inside the true polytope.

    Args:
        problem: The problem. Its inequalities cut in the order written.
        method: `"hsa"`, `"polysa"`, or one of them with settings.
        variables: One or two variables to project on, or three if `interactive` is set. By default they are the
            first two.
        seed: The seed for POLYSA's points.
        ax: Matplotlib axes, one for each panel. With fewer axes than panels, the last panels are drawn.
        interactive: Whether to draw with Plotly, as one picture with a slider for the first 39 cuts. Three variables
            are then drawn in space. Otherwise the first 11 cuts have a panel each.

    Returns:
        The Matplotlib figure, or the Plotly figure if `interactive` is set.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> figure = ps.plot_cuts(ps.Problem([x + 2 * y <= 12, x - y <= 3]), interactive=True)
        >>> figure.write_html("cuts.html")
    """
    _require_plotting(ax, interactive)
    from polysa_jax.explore import canvas, cuts_plot
    from polysa_jax.explore.cut_frames import film_of

    steps = trace(as_problem(problem), method, seed)
    if interactive:
        from polysa_jax.explore.interactive import MAX_STEPS, cuts

        return cuts(film_of(problem, steps, variables, (MAX_STEPS, 3), Settings()))
    film = film_of(problem, steps, variables, (cuts_plot.MAX_PANELS, 2), Settings())
    with canvas.panels(ax, lambda figure: cuts_plot.new_axes(figure, film), 4) as panels:
        cuts_plot.draw(panels, film)
    return panels[0].figure


def workbench(text: str | None = None) -> Any:
    r"""Make the graphical interface, in which you type a problem and see its answer, its region and its cuts.

    The command `polysa gui` serves the same interface to a browser. Both need the `notebook` extra.

    The time limit covers a whole request, and a step that overruns it is ended 1.5 s later. Under `polysa gui`, the
    workbench's two processes end when the page is closed, or within three minutes of a browser crash.

    Args:
        text: A problem to start from, in `.csp` notation.

    Returns:
        A widget. A notebook shows it when it is the last value of a cell.

    Examples:
        >>> bench = ps.workbench("var x, y in [0, 9]\nx + 2y <= 12")
    """
    for module in ("matplotlib", "ipywidgets", "plotly", "anywidget"):
        require_extra(module, "notebook")
    from polysa_jax.explore.bench.widget import Workbench

    return Workbench(text)
