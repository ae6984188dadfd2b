"""`python -m experiments.papers` redoes the figures and tables of the POLYSA, DHSA and DPOLYSA papers."""

import functools
from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

import polysa_jax as ps
from experiments import harness, look_ahead, peers
from experiments.harness import cross_check, duration, table, warm
from polysa_jax import Family, Status

LIMIT, PROBLEMS = 1.0, 10
AXES = {"n": "variables", "k": "inequalities", "q": "disequations", "d": "domain length", "t": "atoms a clause"}
FIGURES = {
    "polysa": {
        7: (Family(3, 6, 20), "n", [3, 5, 7, 9, 11, 13]),
        8: (Family(15, 2, 40), "k", [2, 4, 6, 8, 10]),
        9: (Family(15, 6, 10), "q", [10, 100, 1000]),
        10: (Family(15, 6, 40), "d", [50, 500, 2000, 10000]),
    },
    "dhsa": {
        3: (Family(3, 6, 20, 2000, 6), "n", [3, 5, 7, 9, 11]),
        4: (Family(11, 2, 40, 2000, 6), "k", [2, 4, 6, 8, 10]),
        5: (Family(11, 6, 10, 2000, 6), "q", [10, 100, 1000]),
        6: (Family(10, 6, 10, 200, 4, variant="impossible"), "t", [4, 9, 14]),
    },
    "dpolysa": {
        3: (Family(4, 6, 20, 400, 6, variant="subdomains"), "n", [4, 6, 8, 10, 12, 14]),
        4: (Family(10, 2, 40, 400, 6), "k", [2, 4, 6, 8, 10]),
        5: (Family(10, 6, 6, 400, 6, variant="subdomains"), "q", [6, 16, 26]),
        6: (Family(10, 6, 10, 400, 6), "d", [400, 1600, 6400, 12800]),
        7: (Family(10, 6, 10, 400, 4, variant="impossible"), "t", [4, 9, 14]),
    },
}
STYLES = {
    "FC": ("#D55E00", "v"),
    "RFLA": ("#E69F00", "^"),
    "HiGHS": ("0.2", "s"),
    "Z3": ("#CC79A7", "D"),
    "Yices": ("#8C6D31", "x"),
    "auto": ("#009E73", "o"),
}


def _small(family):
    """Shrink a family for the quick mode, so that there are few shapes to compile."""
    return replace(family, n=4, k=min(family.k, 4), t=min(family.t, 2))


def _baseline(batch, full, preprocess, limit):
    runs = [look_ahead.solve(batch, index, full, preprocess, limit) for index in range(len(batch))]
    status = np.array([Status.UNKNOWN if run.point is None else Status.SAT for run in runs])
    return runs, status


def _point(family, method, options):
    """Return each solver's mean seconds and how many problems it left open. A timeout counts as the limit."""
    count, limit = (2, 0.05) if options.quick else (PROBLEMS, LIMIT)
    batch, measured = (_small(family) if options.quick else family).batch(count), {}
    truth = ps.solve_batch(batch).status
    for name in (method, "auto"):
        out, seconds = warm(lambda name=name: ps.solve_batch(batch, name), 1)
        cross_check(name, truth, out.status)
        measured[name] = seconds / count, out.counts["unknown"]
    for name in ("FC", "RFLA"):
        runs, status = _baseline(batch, name == "RFLA", False, limit)
        cross_check(name, truth, status)
        measured[name] = np.mean([run.seconds for run in runs]), sum(not run.finished for run in runs)
    for name, solver in (("HiGHS", peers.highs), ("Z3", peers.z3), ("Yices", peers.yices)):
        timed = solver(batch, limit)
        cross_check(name, truth, timed.status)
        measured[name] = timed.seconds.mean(), int((timed.status == Status.UNKNOWN).sum())
    return measured


def _figures(method, options):
    figures = FIGURES[method]
    sheet = Figure(figsize=(2.9 * len(figures), 5.2), layout="constrained")
    grid, rows = sheet.subplots(2, len(figures), sharey="row", sharex="col", height_ratios=(3, 1)), []
    for (number, (family, axis, values)), (above, below) in zip(figures.items(), grid.T, strict=True):
        values = values[:2] if options.quick else values
        points = [_point(replace(family, **{axis: value}), method, options) for value in values]
        for name in points[0]:
            colour, marker = STYLES.get(name, ("#0072B2", "o"))
            style = {"color": colour, "marker": marker, "markersize": 4, "linewidth": 2.2 if name == method else 1}
            above.plot(values, [point[name][0] for point in points], label=name, **style)
            below.plot(values, [point[name][1] for point in points], **style)
        shape = ",".join(axis if key == axis else str(getattr(family, key)) for key in "nkqdt")
        above.set_title(
            f"Figure {number}: <{shape}>" + f"\n{family.variant}" * (family.variant != "plain"), fontsize=10
        )
        above.set(yscale="log", xscale="log" if values[-1] >= 1000 else "linear")
        below.set(xlabel=AXES[axis], ylim=(-0.7, PROBLEMS + 0.7))
        below.set_xticks(values, list(map(str, values)), fontsize=8)
        below.set_xticks([], minor=True)
        above.grid(alpha=0.25)
        for value, point in ((values[0], points[0]), (values[-1], points[-1])):
            cells = (duration(seconds) + f" ({left} open)" * bool(left) for seconds, left in point.values())
            rows.append([number, f"{axis} = {value}", *cells])
    grid[0, 0].set_ylabel("mean seconds a problem")
    grid[1, 0].set_ylabel(f"open, of {PROBLEMS}")
    sheet.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=7, frameon=False)
    sheet.savefig(options.out / f"{method}.png", dpi=90)
    return table(["figure", "at", *points[0]], rows)


def ordering(options):
    """Redo DHSA's table 1, which counts the vertices made with and without COA in the first selection tried."""
    rows = []
    for k in (2,) if options.quick else (2, 5, 10, 15, 20):
        family = Family(9, k, 40, 100, 10, 1.2 if k < 10 else 0.6)
        batch = (_small(family) if options.quick else family).batch(2 if options.quick else 40)
        scores = look_ahead.csa_scores(batch)
        first = np.arange(len(batch))[:, None], np.arange(batch.A.shape[1]), scores.argmax(2)
        selected = ps.Batch.from_arrays(batch.lower, batch.upper, batch.A[first], batch.b[first])
        runs = [ps.solve_batch(selected, ps.Hsa(coa=coa)) for coa in (False, True)]
        made = np.array([[sum(cut.made for cut in result.statistics) for result in out] for out in runs])
        rows.append([k, family.tightness])
        for kind in (runs[0].status == status for status in (Status.UNSAT, Status.SAT)):
            rows[-1].append(
                "{:,.0f} → {:,.0f} ({})".format(*made[:, kind].mean(1), kind.sum()) if kind.any() else "none"
            )
    return table(["clauses", "tightness", "inconsistent: without → with COA (problems)", "consistent"], rows)


def preprocessing(options):
    """Redo DHSA's table 2 (time) and DPOLYSA's table 1 (constraint checks), on <5,c,5,10,2>."""
    rows = []
    for k in (5,) if options.quick else (5, 10, 15, 20, 25, 30):
        batch = Family(5, k, 5, 10, 2).batch(2 if options.quick else PROBLEMS)
        rows.append([k])
        for full in (False, True):
            for preprocess in (False, True):
                runs, _ = _baseline(batch, full, preprocess, 0.05 if options.quick else LIMIT)
                seconds, checks = np.mean([(run.seconds, run.checks) for run in runs], axis=0)
                left = sum(not run.finished for run in runs)
                rows[-1].append(f"{duration(seconds)}, {checks:,.0f} checks" + f" ({left} open)" * bool(left))
    return table(["clauses", "FC", "FC with CSA and COA", "RFLA", "RFLA with CSA and COA"], rows)


def _miss_panels(quick):
    """Return, for each panel and each curve in it, the miss rate and its interval at each value on the axis."""
    edge, cut = ps.family("edge"), slice(1 if quick else None)
    tightness = {12: 0.4, 15: 0.5, 20: 0.6, 30: 0.85, 40: 1.0, 50: 1.2}
    restarts = [1, 2, 4, 8, 16, 32, 64][cut]
    capacities = {size: (edge, {"capacity": size}) for size in [16, 128, 1024, 6750][cut]}
    variables = {n: (replace(edge, n=n, tightness=tightness[n]), {}) for n in [*tightness][cut]}
    panels = {"restarts (edge)": {}, "capacity (edge, one run)": {}, "variables (10 rows, one run)": {}}

    def ensemble(kind, count, family, settings, runs):
        return ps.ensemble(family.batch(4 if quick else count), kind(**{"capacity": 16} if quick else settings), runs)

    def at(curve, runs):
        return curve[runs], curve.low[runs - 1], curve.high[runs - 1]

    by_restarts, *others = panels.values()
    for label, kind, count in (("default", ps.Polysa, 1000), ("the paper's setting", ps.Polysa.plain, 100)):
        for name, curve in ensemble(kind, count, edge, {}, restarts[-1]).curves.items():
            by_restarts[label + ", learning" * (name == "learning")] = {runs: at(curve, runs) for runs in restarts}
        for panel, cases in zip(others, (capacities, variables), strict=True):
            panel[label] = {value: at(ensemble(kind, count, *case, 1).miss_rate, 1) for value, case in cases.items()}
    return panels


def miss_rates(options):
    colours = {"default": "#0072B2", "default, learning": "#009E73", "the paper's setting": "#D55E00"}
    sheet, rows = Figure(figsize=(10, 3.6), layout="constrained"), []
    for axes, (title, panel) in zip(
        sheet.subplots(1, 3, sharey=True), _miss_panels(options.quick).items(), strict=True
    ):
        for label, points in panel.items():
            values, (rate, low, high) = list(points), 100 * np.transpose(list(points.values()))
            axes.plot(values, rate, "o-", label=label, color=colours[label], clip_on=False)
            axes.fill_between(values, low, high, alpha=0.15, color=colours[label])
            shares = (f"{value}: {share:.{int(share < 10)}f}%" for value, share in zip(values, rate, strict=True))
            rows.append([title, label, ", ".join(shares)])
        axes.set(xlabel=title, xscale="linear" if title.startswith("variables") else "log", ylim=(0, 100))
        axes.set_xticks(values, list(map(str, values)))
        axes.set_xticks([], minor=True)
        axes.grid(alpha=0.25)
    sheet.axes[0].set_ylabel("% of satisfiable problems missed")
    sheet.legend(*sheet.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    sheet.savefig(options.out / "misses.png", dpi=90)
    return table(["varied", "setting", "missed"], rows)


SECTIONS = {method: functools.partial(_figures, method) for method in FIGURES}
SECTIONS |= {section.__name__: section for section in (ordering, preprocessing, miss_rates)}

if __name__ == "__main__":
    harness.run(SECTIONS, harness.arguments(__doc__, SECTIONS))
