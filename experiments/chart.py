"""The README's chart, from the tables in docs/benchmarks.md: python -m experiments.chart"""

import re

from matplotlib.figure import Figure

from experiments.harness import ROOT, times
from polysa_jax.explore.canvas import COLOURS, EXCLUDED

_SECONDS = {"µs": 1e-6, "ms": 1e-3, "s": 1}
_PEERS = ("HiGHS", "DAQP", "Z3", "Yices", "Moreau", "linrax", "MPAX")


def _rows(text, section):
    """The first table after the text that names a section, as a dictionary for each row."""
    lines = re.search(r"(^\|.*\n)+", text.partition(f"(`{section}`)")[2], re.MULTILINE)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def _row(text, section, *leading):
    return next(row for row in _rows(text, section) if tuple(row.values())[: len(leading)] == leading)


def _seconds(cell):
    number, unit = re.search(r"([\d.]+) (µs|ms|s)\b", cell).groups()
    return float(number) * _SECONDS[unit]


def _stated_ratio(cell):
    """The cell's own ratio, or None. Dividing the rounded times may give another last digit."""
    stated = re.search(r"([\d.,]+)×", cell)
    return float(stated[1].replace(",", "")) if stated else None


def _against_fastest(*rows):
    """The least ratio of a peer's time to ours, and that peer."""
    ratios = []
    for row in rows:
        ours = _seconds(next(cell for name, cell in row.items() if name.startswith("ours")))
        timed = ((name.partition(",")[0], cell) for name, cell in row.items() if name.startswith(_PEERS))
        ratios += [(_stated_ratio(cell) or _seconds(cell) / ours, peer) for peer, cell in timed]
    return min(ratios)


def ratios(text):
    """For each bar, the time of the fastest peer over ours, and that peer's name."""

    def family(name):
        return _against_fastest(_row(text, "families", name, "auto"))

    def optima(name):
        peers = [row for row in _rows(text, "optima_peers") if row["workload"] == name]
        return _against_fastest(_row(text, "optima", name), *peers)

    alone = _row(text, "single_calls", "a batch of one `edge`")["ours"]
    medians = {row["solver"]: row["median"] for row in _rows(text, "smtlib")}
    return {
        "decide a batch: disjunctions (or-hard)": family("or-hard"),
        "decide a batch: 15 variables (edge)": family("edge"),
        "decide a batch: 50 variables (wide)": family("wide"),
        "optimise a batch: job shops": _against_fastest(_row(text, "choices", "job_shop")),
        "optimise a batch: packings": _against_fastest(_row(text, "choices", "packing")),
        "optimise a batch: dense linear programs": optima("boxed"),
        "optimise a batch: transport problems": optima("transport"),
        "a batch of one small problem": (_stated_ratio(alone), "HiGHS"),
        "one strip packing, with start-up": _against_fastest(_row(text, "models", "strip, size 14")),
        "one job shop (la01), with start-up": _against_fastest(_row(text, "models", "la01")),
        "one ReLU model, with start-up": _against_fastest(_row(text, "models", "relu_10.csp")),
        "one SMT-LIB file (the median)": _against_fastest(medians),
    }


def chart(bars):
    figure = Figure(figsize=(8.6, 3.7), layout="constrained")
    axes = figure.subplots()
    for place, (ratio, peer) in enumerate(bars.values()):
        wins = ratio >= 1
        axes.barh(place, ratio - 1, left=1, color=COLOURS[0] if wins else EXCLUDED)
        label = f"{times(ratio)} as fast as {peer} " if wins else f" {peer} is {times(1 / ratio)} as fast"
        axes.text(1, place, label, va="center", fontsize=9, ha="right" if wins else "left")
    axes.axvline(1, color="0.2", linewidth=1)
    axes.set(xscale="log", xlim=(1 / 500, 1000), xlabel="our speed over that of the fastest peer, on one CPU core")
    axes.set_xticks([0.01, 0.1, 1, 10, 100, 1000], ["1/100", "1/10", "1", "10", "100", "1,000"])
    axes.set_yticks(range(len(bars)), list(bars), fontsize=9)
    axes.invert_yaxis()
    axes.minorticks_off()
    axes.spines[["top", "right"]].set_visible(False)
    return figure


if __name__ == "__main__":
    published = (ROOT / "docs" / "benchmarks.md").read_text("utf-8")
    chart(ratios(published)).savefig(ROOT / "docs" / "figures" / "ratios.png", dpi=90)
