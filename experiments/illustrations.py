"""`python -m experiments.illustrations` draws the pictures of the manual's page on how it works, from real runs."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import polysa_jax as ps
from experiments import harness
from polysa_jax.explore.canvas import COLOURS, EXCLUDED, PALE, POINT_COLOURS
from polysa_jax.kernels import Polyhedron, Region, cut, selection, walk

SIDE = 10
"""Every picture shows the square from 0 to this."""
CUTS = [((1, 1), 15, "x + y ≤ 15"), ((1, -2), 2, "x − 2y ≤ 2"), ((-3, -1), -14, "3x + y ≥ 14")]
_SAME_POINT = 1e-3
x, y = ps.real("x", 0, SIDE), ps.real("y", 0, SIDE)


def _squares(count, size=3.1):
    figure = Figure(figsize=(size * count, size + 0.8), layout="constrained")
    panels = figure.subplots(1, count, squeeze=False)[0]
    for axes in panels:
        axes.plot([0, SIDE, SIDE, 0, 0], [0, 0, SIDE, SIDE, 0], color="0.6", linewidth=1)
        axes.set(xlim=(-1, SIDE + 1), ylim=(-1, SIDE + 1), aspect="equal", xticks=[0, SIDE], yticks=[0, SIDE])
        axes.spines[:].set_visible(False)
    return figure, panels


def _region(A, b):
    arrays = [0, 0], [SIDE, SIDE], A, b
    return Region(*(jnp.array(array, float) for array in arrays), jnp.zeros(len(b), bool))


def _in_order(points):
    around = points - points.mean(0)
    return points[np.argsort(np.arctan2(around[:, 1], around[:, 0]))]


def _shade(axes, A, b):
    """Shade the part of the square in which `A (x, y) <= b`, and draw the line of each row."""
    rows = [a[0] * x + a[1] * y <= limit for a, limit in zip(A, b, strict=True)]
    if len(points := ps.vertices(ps.Problem(rows, [x, y])).points):
        axes.fill(*_in_order(points).T, color=PALE)
    for a, limit in zip(A, b, strict=True):
        foot = np.array(a) * limit / np.dot(a, a)
        axes.axline(foot, foot + np.array([-a[1], a[0]]), color=COLOURS[0], linewidth=1.2)


def _cuts(steps, outlined):
    """Draw a panel for the box, and one for each cut. `steps` has the living points of each."""
    A, b, texts = zip(*CUTS, strict=True)
    figure, panels = _squares(len(steps), 2.7)
    for count, (axes, points) in enumerate(zip(panels, steps, strict=True)):
        _shade(axes, A[:count], b[:count])
        before = steps[max(count - 1, 0)]
        distances = np.linalg.norm(points[:, None] - before, axis=2)
        is_new, is_gone = distances.min(1) > _SAME_POINT, distances.min(0) > _SAME_POINT
        if outlined:
            axes.fill(*_in_order(points).T, fill=False, hatch="///", color="0.45", linewidth=0.8)
        for kind, some in {"stays": points[~is_new], "is made": points[is_new], "dies": before[is_gone]}.items():
            axes.scatter(
                *some.T, color=POINT_COLOURS[kind], marker="x" if kind == "dies" else "o", label=kind, zorder=3
            )
        axes.set_title(f"cut {count}: {texts[count - 1]}" if count else "the box", fontsize=11)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def hsa_cuts():
    problem = ps.Problem([a[0] * x + a[1] * y <= limit for a, limit, _ in CUTS])
    return _cuts([step.points for step in ps.trace(problem, "hsa")], outlined=False)


def polysa_cuts():
    corners = SIDE * jnp.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
    steps = [Polyhedron(corners, jnp.ones(len(corners), bool))]
    for number, (a, limit, _) in enumerate(CUTS):
        steps.append(cut(steps[-1], jnp.array(a, float), limit, jax.random.key(number))[0])
    return _cuts([np.asarray(step.points[step.alive]) for step in steps], outlined=True)


def selection_scores():
    A, b = [[1, 1], [-1, -1], [-1, 0], [1, -2]], [4, -7, -6, -14]
    texts = ["x + y ≤ 4", "x + y ≥ 7", "x ≥ 6", "2y − x ≥ 14"]
    high, counted = selection.sample(0, 2, 2)
    scores, corners = np.asarray(selection.scores(_region(A, b), high, counted)), SIDE * high
    chosen = scores.reshape(2, 2).argmax(1) + np.array([0, 2])
    turns = dict(zip(chosen[np.argsort(scores[chosen])].tolist(), ("first", "second"), strict=True))
    figure, panels = _squares(4, 2.7)
    for atom, axes in enumerate(panels):
        _shade(axes, A[atom : atom + 1], b[atom : atom + 1])
        axes.scatter(*corners.T, c=np.where(corners @ A[atom] <= b[atom], COLOURS[2], EXCLUDED), zorder=3)
        axes.set_title(f"clause {atom // 2 + 1}: {texts[atom]}\nscore {scores[atom]:.0%}", fontsize=11)
        style = {"weight": "bold"} if atom in turns else {"color": "0.4"}
        axes.set_xlabel(f"selected, and cuts {turns[atom]}" if atom in turns else "not selected", **style)
    return figure


def dual_simplex_steps():
    A, b = [[-1, -1], [-3, -1], [-1, -4]], [-9, -14, -18]
    region = _region(A, b)
    state, frame = walk.start(region, jnp.array([1.0, 1.6]), 0.0)
    path = []
    while state.status == walk.RUNNING:
        path.append(np.asarray(walk.evidence(state, frame, region.equal).x))
        state = walk.step(state)
    figure, panels = _squares(len(path), 2.7)
    for step, axes in enumerate(panels):
        _shade(axes, A, b)
        if step:
            axes.annotate("", path[step], path[step - 1], arrowprops={"arrowstyle": "-|>", "color": "0.1", "lw": 2})
        violated = int((np.dot(A, path[step]) > np.add(b, 1e-3)).sum())
        axes.scatter(*path[step], color=EXCLUDED if violated else COLOURS[2], zorder=3)
        verdict = f"violated rows: {violated}" if violated else "a solution"
        axes.set_title(f"{f'step {step}' if step else 'start'}\n{verdict}", fontsize=11)
    return figure


def farkas_proof():
    A, b = np.array([[2, -1], [-1, 2]]), np.array([-4, 2])
    weights = np.array([1, 1])
    figure, panels = _squares(3)
    titles = "2x − y ≤ −4", "2y − x ≤ 2", "their sum: x + y ≤ −2"
    for axes, a, limit, title in zip(panels, [*A, weights @ A], [*b, weights @ b], titles, strict=True):
        _shade(axes, [a.tolist()], [int(limit)])
        axes.set(title=title, xlim=(-3, SIDE + 1), ylim=(-3, SIDE + 1))
    panels[-1].text(SIDE / 2, SIDE / 2, "no point of\nthe box is left", ha="center", va="center")
    return figure


PICTURES = {
    "hsa-cuts": hsa_cuts,
    "polysa-cuts": polysa_cuts,
    "selection": selection_scores,
    "walk": dual_simplex_steps,
    "proof": farkas_proof,
}

if __name__ == "__main__":
    for name, draw in PICTURES.items():
        draw().savefig(harness.ROOT / "docs" / "figures" / f"{name}.png", dpi=90)
