"""This module has the command `sweep`."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable
from typing import Annotated, Any

import polysa_jax as ps
from polysa_jax.cli import options, report
from polysa_jax.cli.report import Report
from polysa_jax.cli.signatures import Option
from polysa_jax.methods import DEFAULT_RESTARTS


def _values(flag: str, texts: list[str] | None, kind: Callable[[str], Any]) -> list[Any] | None:
    """List a flag's values. It may be repeated, or have values between commas."""
    if not texts:
        return None
    if kind is float and any(
        text.count(",") == 1 and text.startswith(("0,", "-0,")) and "." not in text for text in texts
    ):
        raise ps.InputError(f"{flag} {texts[0]} may hold a decimal comma: write 0.5, or 0.0,5 for two values")
    try:
        return [kind(part.strip()) for part in itertools.chain.from_iterable(text.split(",") for text in texts)]
    except ValueError:
        raise ps.InputError(f"{flag} takes numbers separated by commas, not {' '.join(texts)!r}") from None


def _plain(text: str) -> Any:
    """Parse the text as a whole number, another number or a Boolean, or else return it as it is."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _grid(texts: list[str] | None) -> dict[str, list[Any]]:
    grid: dict[str, list[Any]] = {}
    for name, sign, listed in (text.partition("=") for text in texts or ()):
        parts = [part.strip() for part in listed.split(",")]
        if not sign or not all(parts):
            raise ps.InputError(f"--grid takes a name and its values, as in rows=10,20, not {name + sign + listed!r}")
        grid.setdefault(name.strip(), []).extend(parts)
    values = {name: list(map(_plain, parts)) for name, parts in grid.items()}
    return {name: grid[name] if str in map(type, values[name]) else values[name] for name in grid}


def _axis(flag: str, meaning: str) -> Any:
    return Option(flag, metavar="A,B,..", help=meaning)


def sweep(
    family: Annotated[
        list[str],
        Option(
            metavar="n,k,q,d[,t]",
            help="Or loose, edge, wide, or-loose, or-hard; or module:function, which makes your own problems.",
        ),
    ],
    count: Annotated[int, Option(help="Problems at each point of the grid.")],
    out: Annotated[str, Option(metavar="DIR", help="For the Parquet parts. Run again to resume.")],
    tightness: Annotated[list[str] | None, _axis("--tightness", "Higher makes fewer problems satisfiable.")] = None,
    method: Annotated[list[str] | None, _axis("--method", "auto, polysa, hsa, dpolysa or dhsa.")] = None,
    restarts: Annotated[list[str] | None, _axis("--restarts", "The most POLYSA runs for a problem.")] = None,
    n: Annotated[list[str] | None, _axis("--n", "Variables.")] = None,
    k: Annotated[list[str] | None, _axis("--k", "Rows.")] = None,
    q: Annotated[list[str] | None, _axis("--q", "Disequations.")] = None,
    d: Annotated[list[str] | None, _axis("--d", "Domain length.")] = None,
    t: Annotated[list[str] | None, _axis("--t", "Atoms in a row.")] = None,
    variant: Annotated[str | None, Option(help="plain, subdomains, impossible or nonlinear.")] = None,
    grid: Annotated[
        list[str] | None, Option(metavar="NAME=A,B,..", help="Values for one of your function's parameters.")
    ] = None,
    minimize: Annotated[str | None, Option(metavar="EXPR", help="Sweep the minima of this, over x1, x2, …")] = None,
    maximize: Annotated[str | None, Option(metavar="EXPR", help="Sweep the maxima of this.")] = None,
    seed: options.Seed = 0,
    time_limit: Annotated[float | None, Option(metavar="SECONDS", help="Then stop; run again to go on.")] = None,
    workers: Annotated[int | None, Option(help="Local workers; by default one for each core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")] = None,
    device: options.Device = None,
    backend: options.Backend = None,
    precision: options.Precision = "float64",
    check: Annotated[
        str, Option(help="device: the back end checks, and the host audits; or host: it checks every answer.")
    ] = "device",
    as_json: options.Json = False,
) -> int:
    """Solve many random problems, resumably, and write a row for each. Every combination of listed values is run."""
    sizes: dict[str, Any] = {
        name: _values(f"--{name}", texts, int) for name, texts in zip("nkqdt", (n, k, q, d, t), strict=True)
    }
    done = ps.sweep(
        family,
        count,
        out,
        tightness=_values("--tightness", tightness, float),
        method=_values("--method", method, str) or "auto",
        restarts=_values("--restarts", restarts, int) or DEFAULT_RESTARTS,
        variant=variant,
        grid=_grid(grid),
        minimize=minimize,
        maximize=maximize,
        seed=seed,
        time_limit=time_limit,
        workers=workers,
        scheduler=scheduler,
        device=device,
        backend=backend,
        precision=precision,
        check=check,
        **sizes,
    )
    data = {**done.counts, "problems_per_second": done.throughput, "points": done.summary}
    reason = None if done.complete else "the time limit was reached; run the same command to go on"
    report.emit(Report("complete" if done.complete else "incomplete", done.lines(), data, reason), as_json)
    return report.DECIDED if done.complete else report.UNKNOWN
