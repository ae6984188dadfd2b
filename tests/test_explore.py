import io
import itertools
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

import polysa_jax as ps

matplotlib.use("agg")
x, y, z = (ps.real(name, -10, 10) for name in "xyz")
bold, dollar = ps.real("<b>x</b>", 0, 5), ps.real("$x_ and $", 0, 5)
free, other = ps.real("free"), ps.real("other")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = set(), []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.texts.append(data)


def test_names_stay_text_in_every_display():
    good = ps.Problem({"<script>": bold + dollar <= 3}, maximize=bold)
    bad = good.with_constraints(bold >= 4)
    subjects = [bold + 1, good, ps.Session(good), ps.solve(good), ps.solve(bad), ps.optimize(good), ps.explain(bad)]
    for subject in (*subjects, ps.domains(good), ps.vertices(good), ps.sample(good, 2)):
        page = Page(subject._repr_html_())
        assert not {"b", "script"} & page.tags and "<b>x</b>" in "".join(page.texts)
        assert all(text == "$" for text in page.texts if "$" in text)
        assert "object at" not in repr(subject)


def test_constraints_are_typeset_and_long_ones_shortened():
    assert "".join(Page(((2 * x - y <= 1) | (x**2 != 3))._repr_html_()).texts) == "2x − y ≤ 1 ∨ x2 ≠ 3"
    text = "".join(Page(ps.Family(300, 100).problem()._repr_html_()).texts)
    assert len(text) < 4000 and "80 more" in text and "x300 ≤" in text


def test_batches_display_and_convert():
    out = ps.solve_batch(batch := ps.family("edge").batch(50))
    assert "50 problems" in batch._repr_html_() and "30 more" in out._repr_html_()
    assert out.to_frame().status.value_counts().to_dict() == {key: n for key, n in out.counts.items() if n}


def labels(figure):
    figure.savefig(io.BytesIO(), format="png")
    return {text.get_text() for legend in figure.legends for text in legend.get_texts()}


@pytest.mark.parametrize(
    ("constraints", "title", "shown"),
    [
        (
            [x + y < 12, x * y != 8, (x <= -2) | (y >= 3)],
            "Feasible",
            {"selection 2", "strict cut", "excluded (≠)", "vertex"},
        ),
        ([bold + dollar == 3], "Feasible", {"feasible", "vertex"}),
        ([free == 1, other == 2], "Feasible", {"feasible"}),
        (
            [free + other <= 3, free >= 2, other >= 2],
            "No solution",
            {"free + other <= 3", "other >= 2", "allowed side"},
        ),
        ([free - other >= 1, ps.log(free) != 1], "unbounded", {"feasible", "undefined"}),
        ([(x <= 1) | (x > 5)], "Feasible", {"selection 1", "selection 2"}),
        ([x + y + z <= 12, z != 2], "Feasible", {"feasible", "excluded (≠)"}),
        ([free + other + z == 1], "unbounded", {"feasible"}),
        (ps.family("loose").problem().constraints, "projected from 15", {"feasible"}),
    ],
)
def test_plots(constraints, title, shown):
    figure = ps.plot(ps.Problem(constraints))
    assert title in figure.axes[0].get_title() and shown <= labels(figure)


def test_a_projection_is_the_true_shadow():
    v = ps.reals("v", 8, 0, 1)
    figure = ps.plot(ps.Problem([v[0] + 2 * v[1] + v[2] <= 2, v[2] >= v[3] + 0.5], v), samples=5)
    corners = {tuple(corner) for corner in figure.axes[0].patches[0].get_xy().tolist()}
    assert corners == {(0, 0), (1, 0), (1, 0.25), (0, 0.75)} and "sample" in labels(figure)


def test_an_empty_region_names_just_its_conflict():
    figure = ps.plot(ps.Problem({"_much": x + y >= 25, "idle": x - y <= 3}))
    assert labels(figure) == {" _much: x + y >= 25", "x in [-10, 10]", "y in [-10, 10]", "allowed side", "cut"}


def line_named(axes, label):
    return next(line for line in axes.lines if line.get_label() == label)


def test_an_optimum_is_drawn_on_given_axes_with_its_direction():
    from matplotlib import pyplot

    figure, (left, right) = pyplot.subplots(1, 2)
    problem = ps.Problem([x + 2 * y <= 12, 3 * x - y <= 15])
    assert ps.plot(ps.optimize(problem, maximize=2 * x + y), ax=left) is figure and pyplot.get_fignums() == [
        figure.number
    ]
    assert line_named(left, "optimum").get_xydata().tolist() == [[6, 3]] and "value 15" in left.get_title()
    (arrow,) = left.texts
    assert np.divide(*np.subtract(arrow.xy, arrow.xyann)) == pytest.approx(2) and arrow.xy[0] > arrow.xyann[0]
    ps.plot(ps.Problem([abs(x) + abs(y) <= 4], minimize=abs(x - 9) + 2 * abs(y)), ax=right)
    assert len(line_named(right, "vertex").get_xdata()) == 4
    assert "levels of the objective" in [text.get_text() for text in right.get_legend().get_texts()]


def test_given_axes_decide_the_dimensions_and_the_panels():
    from matplotlib import pyplot

    problem, figure = ps.Problem([x + y + z <= 12, x <= 3]), pyplot.figure()
    flat, space, cuts = figure.add_subplot(131), figure.add_subplot(132, projection="3d"), figure.add_subplot(133)
    for axes in (flat, space):
        ps.plot(problem, ax=axes)
    ps.plot_cuts(problem, ax=cuts)
    assert "projected" in flat.get_title() and space.get_zlabel() == "z" and cuts.get_title().startswith("2. x <= 3")
    for mistake, message in (
        ({"ax": space}, "flat"),
        ({"ax": figure}, "must be"),
        ({"ax": flat, "interactive": True}, "own"),
    ):
        with pytest.raises(ps.InputError, match=message):
            ps.plot(ps.Problem([x <= y]), **mistake)


def test_a_packing_is_one_shape_that_covers_just_its_solutions():
    w, h = np.array([3, 4, 5]), np.array([2, 5, 3])
    left, low = ps.reals("left", 3, 0, 8 - w), ps.reals("low", 3, 0, 8 - h)
    apart = [
        ps.any_of(one[a] + size[a] <= one[b] for one, size in ((left, w), (low, h)) for a, b in (pair, pair[::-1]))
        for pair in ((0, 1), (0, 2), (1, 2))
    ]
    figure = ps.plot(problem := ps.Problem(apart, [left[0], low[0]]))
    assert labels(figure) == {"feasible"} and "first" not in figure.axes[0].get_title()
    for point in itertools.product(np.arange(0.5, 5), np.arange(0.5, 6)):
        pinned = ps.solve(problem.with_constraints([left[0] == point[0], low[0] == point[1]]))
        assert any(patch.get_path().contains_point(point) for patch in figure.axes[0].patches) == (
            pinned.status == "sat"
        )


def test_interactive_figures_have_the_solid_and_a_step_for_each_cut():
    problem = ps.Problem([bold + dollar + z <= 6, z >= 0], maximize=z)
    region, cuts = ps.plot(problem, interactive=True), ps.plot_cuts(problem, interactive=True)
    (mesh,) = region.select_traces({"type": "mesh3d"})
    corners = {tuple(point) for point in ps.vertices(problem).points.round(9).tolist()}
    assert set(map(tuple, np.round([mesh.x, mesh.y, mesh.z], 9).T.tolist())) == corners
    assert "<b>" not in str(region.to_dict()) + str(cuts.to_dict())
    assert region.layout.scene.yaxis.title.text == "$x_ and $"  # in space, Plotly reads no mathematics and no entities
    assert "$" not in ps.plot(ps.Problem([bold + dollar <= 6]), interactive=True).layout.yaxis.title.text
    shown = np.array([step.args[0]["visible"] for step in cuts.layout.sliders[0].steps])
    assert shown.shape == (3, len(cuts.data)) and (shown.sum(0) == 1).all()


def test_names_stay_text_in_plots():
    problem = ps.Problem([bold + dollar <= 6])
    for figure in (ps.plot(problem), ps.plot_cuts(problem)):
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            figure.savefig(svg := io.StringIO(), format="svg")
        assert ">$x_ and $<" in svg.getvalue() and "&lt;b&gt;x&lt;/b&gt;" in svg.getvalue()


def test_cuts_step_by_step():
    problem = ps.Problem([x + y <= 12, x <= 20, x >= 11])
    titles = [axes.get_title().splitlines()[1] for axes in ps.plot_cuts(problem).axes]
    assert titles == ["4 points", "5 alive, 1 die, 2 made", "5 alive, redundant", "0 alive, 5 die, 0 made"]
    batch = ps.family("loose").batch(1)
    cloud = ps.trace(batch[0], "polysa")[-1].points
    assert (
        len(cloud) and (cloud @ batch.A[0, :, 0].T <= batch.b[0, :, 0] + 1e-6).all() and np.abs(cloud).max() < 1000.01
    )


@pytest.mark.parametrize("call", ["ps.plot(ps.Problem())", "ps.workbench()", "sys.argv[1:] = ['gui']; main()"])
def test_without_the_extra_a_message_says_what_to_install(call):
    code = "import sys; sys.modules.update(matplotlib=None, ipywidgets=None)\nimport polysa_jax as ps\n"
    done = subprocess.run(
        [sys.executable, "-c", f"{code}from polysa_jax.cli.main import main\n{call}"], capture_output=True
    )
    assert done.returncode and b"pip install 'polysa_jax[notebook]'" in done.stderr


def test_a_boolean_axis_and_a_curved_domain_are_drawn():
    p, u, w = ps.boolean("p"), ps.real("u", -1, 1), ps.real("w", -1, 1)
    axes = ps.plot(ps.Problem([p | (u >= 0)]), variables=[u, p]).axes[0]
    assert axes.get_ylabel() == "p" and axes.get_title() == "Feasible region"
    assert ps.plot(ps.Problem([ps.log(u * w) != 1])).axes[0].get_title() == "Feasible region"


@pytest.mark.parametrize(
    "rows",
    [
        [x + y <= 5, x >= 6, y >= 0, z <= 1],
        [x + y + z <= 5, x + y + z >= 6],
        [x + y + z >= 31],
        [x + y == 1, x + y == 2, z <= 1],
        [x + y < 0, x + y > 0, z <= 1],
        [(x >= 11) | (y >= 11), z <= 1],
        [x + y <= 5, ps.real("none", 1, 0) <= 3],
        [x + y <= 5, x + y >= 6],
        [x >= 11],
    ],
    ids=str,
)
@pytest.mark.parametrize("interactive", [False, True])
def test_an_empty_region_and_its_cuts_are_drawn(rows, interactive):
    for figure in (
        ps.plot(ps.Problem(rows), interactive=interactive),
        ps.plot_cuts(ps.Problem(rows), interactive=interactive),
    ):
        assert figure.data if interactive else figure.axes
