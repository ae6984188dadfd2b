"""Draw the README's chart from the tables in docs/benchmarks.md: python -m experiments.chart"""

import re
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.patches import Patch

from experiments.harness import ROOT, times
from polysa_jax.explore.canvas import COLOURS

_SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1}
_PEERS = ("HiGHS", "DAQP", "Z3", "Yices")


def _rows(text, section):
    """Return the first table after the text that names a section, as a dictionary for each row."""
    lines = re.search(r"(^\|.*\n)+", text.partition(f"(`{section}`)")[2], re.MULTILINE)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def _row(text, section, *leading):
    return next(row for row in _rows(text, section) if tuple(row.values())[: len(leading)] == leading)


def _seconds(cell):
    number, unit = re.search(r"([\d.]+) (µs|ms|s)\b", cell).groups()
    return float(number) * _SECONDS[unit]


def _stated_ratio(cell):
    """Return the cell's own ratio, or None. Dividing the rounded times may give another last digit."""
    stated = re.search(r"([\d.,]+)×", cell)
    return float(stated[1].replace(",", "")) if stated else None


def fastest_peer(row, peers=_PEERS):
    """Return the least ratio of a peer's time to ours in a row of a table, and that peer."""
    ours = _seconds(next(cell for name, cell in row.items() if name.startswith("ours")))
    timed = ((name.partition(",")[0], cell) for name, cell in row.items() if name.startswith(peers))
    return min((_stated_ratio(cell) or _seconds(cell) / ours, peer) for peer, cell in timed)


class Bars(NamedTuple):
    """These are the ratios of a peer's time to ours. A whole command has no warm call."""

    first: float
    warm: float | None
    peer: str


def ratios(text):
    """Read the bars for each kind of work from the tables."""

    def batch(section, *leading):
        row = _row(text, section, *leading)
        warm, peer = fastest_peer(row)
        against_highs, _ = fastest_peer(row, ("HiGHS",))  # the first call's own ratio is to HiGHS
        return Bars(_stated_ratio(row["our first call, whole batch"]) * warm / against_highs, warm, peer)

    def optima(name, peer):
        rows = (_row(text, section, name) for section in ("first_calls", "optima"))
        return Bars(*(fastest_peer(row, (peer,))[0] for row in rows), peer)

    def command(row):
        ratio, peer = fastest_peer(row)
        return Bars(ratio, None, peer)

    return {
        "decide a batch: disjunctions (or-hard)": batch("families", "or-hard", "auto"),
        "decide a batch: 15 variables (edge)": batch("families", "edge", "auto"),
        "optimise a batch: packings": batch("choices", "packing"),
        "optimise a batch: job shops": batch("choices", "job_shop"),
        "optimise a batch: dense LPs, beside HiGHS": optima("boxed", "HiGHS"),
        "optimise a batch: dense LPs, beside DAQP": optima("boxed", "DAQP"),
        "optimise a batch: Chebyshev centres": optima("chebyshev", "DAQP"),
        "one strip packing, whole command": command(_row(text, "models", "strip, size 14")),
        "one lot sizing model, whole command": command(_row(text, "models", "lot_sizing_24.csp")),
        "one SMT-LIB file (the median), whole command": command(
            {row["solver"]: row["median"] for row in _rows(text, "smtlib")}
        ),
    }


def chart(bars):
    figure = Figure(figsize=(8.8, 5.2), layout="constrained")
    axes = figure.subplots()
    for place, (first, warm, peer) in enumerate(bars.values()):
        shown = [(place, first, 0)] if warm is None else [(place - 0.21, first, 0), (place + 0.21, warm, 1)]
        for height, ratio, kind in shown:
            axes.barh(height, ratio - 1, 0.4, 1, color=COLOURS[kind])
            label = f" {times(ratio)} as fast as {peer}" if ratio >= 1 else f" {peer} is {times(1 / ratio)} as fast"
            axes.text(max(ratio, 1), height, label, va="center", fontsize=8.5)
    axes.axvline(1, color="0.2", linewidth=1)
    axes.set(xscale="log", xlim=(1 / 100, 200_000), xlabel="our speed over that of the other solver, on one CPU core")
    axes.set_xticks([0.01, 0.1, 1, 10, 100, 1000], ["1/100", "1/10", "1", "10", "100", "1,000"])
    axes.set_yticks(range(len(bars)), list(bars), fontsize=9)
    kinds = [Patch(color=COLOURS[0], label="first call in a new process"), Patch(color=COLOURS[1], label="warm call")]
    axes.legend(handles=kinds, loc="lower right", frameon=False, fontsize=9)
    axes.invert_yaxis()
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    published = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    chart(ratios(published)).savefig(ROOT / "docs" / "figures" / "ratios.png", dpi=90)
