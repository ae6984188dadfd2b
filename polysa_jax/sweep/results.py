"""This module reads a sweep's results from its folder."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

from polysa_jax.model.batch import Batch
from polysa_jax.model.errors import InputError, require_extra, shorten, whole_number
from polysa_jax.model.families import Family
from polysa_jax.model.printing import aligned
from polysa_jax.model.problem import Problem
from polysa_jax.queries.batch_optima import with_costs
from polysa_jax.queries.miss_rates import Z_95, rate_text, wilson_interval
from polysa_jax.solvers.solve import as_model
from polysa_jax.sweep.blocks import ProblemBlock, device_for_redrawing
from polysa_jax.sweep.functions import UserFunction, names_a_function
from polysa_jax.sweep.generated import MAX_COUNT, GeneratedFamily
from polysa_jax.sweep.objective import SweepObjective
from polysa_jax.sweep.plan import GENERATOR
from polysa_jax.sweep.rows import COUNTS, OPTIMA_COUNTS, RESERVED, VALUE_SUMS
from polysa_jax.sweep.store import Store, warn_of_damage


def _miss_rate(row: dict[str, Any]) -> dict[str, Any]:
    satisfiable = row["sat"] + row["missed"]
    low, high = wilson_interval(row["missed"], satisfiable)
    return {"miss_rate": row["missed"] / satisfiable if satisfiable else None, "miss_low": low, "miss_high": high}


def _mean_value(count: int, total: float, squares: float) -> dict[str, float | None]:
    """Return the mean with its 95% interval, by the normal approximation."""
    mean = total / count if count else math.nan
    error = Z_95 * math.sqrt(max(squares - total * mean, 0) / (count - 1) / count) if count > 1 else math.nan
    figures = {"mean_value": mean, "mean_low": mean - error, "mean_high": mean + error}
    return {name: figure if math.isfinite(figure) else None for name, figure in figures.items()}


def _mean_text(row: dict[str, Any]) -> str:
    if row["mean_low"] is None:
        return "-" if row["mean_value"] is None else "{mean_value:.6g}".format(**row)
    return "{mean_value:.6g} ({mean_low:.6g} to {mean_high:.6g})".format(**row)


def _miss_text(row: dict[str, Any]) -> str:
    return "-" if row["miss_rate"] is None else rate_text(row["miss_rate"], row["miss_low"], row["miss_high"])


@dataclass(frozen=True, eq=False, repr=False)
class Sweep:
    """A `Sweep` gives the rows in a sweep's folder, and their summary. `ps.sweep` and `ps.load_sweep` return one.

    Attributes:
        throughput: The problems solved in a second by the run that just ended, start-up included. It is None if that
            run had nothing to do, and for a sweep that was only loaded.

    Examples:
        >>> done = ps.sweep("edge", 100, "results")
        >>> done.complete, done.counts["unknown"], len(done.to_frame())
        (True, 0, 100)
    """

    _store: Store
    throughput: float | None = None
    _functions: tuple[UserFunction, ...] = ()

    @property
    def _settings(self) -> dict[str, Any]:
        return self._store.manifest["settings"]

    @property
    def folder(self) -> Path:
        """Return the folder that holds the rows."""
        return self._store.folder

    @property
    def complete(self) -> bool:
        """Say whether every problem has its row."""
        return not self._store.gaps()

    @property
    def of_optima(self) -> bool:
        """Say whether the sweep has an objective."""
        return "objective" in self._settings

    @property
    def _counted(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(COUNTS + OPTIMA_COUNTS * self.of_optima))

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """Return each grid point's settings and counts, its miss rate, and a worker's seconds for one problem.

        A sweep of optima also counts each of their statuses, and has the mean of the finite ones in `mean_value`.
        """
        summed = (*self._counted, *VALUE_SUMS * self.of_optima, "seconds")
        rows = [{**point, **dict.fromkeys(summed, 0)} for point in self._settings["points"]]
        for span, tally in sorted(self._store.tallies.items()):
            for name in summed:
                rows[span.point][name] += tally[name]
        for row in rows:
            row["count"] = row["sat"] + row["unsat"] + row["unknown"]
            row["seconds"] /= max(row["count"], 1)
            row |= _miss_rate(row)
            if self.of_optima:
                row |= _mean_value(row["optimal"] + row["unattained"], *map(row.pop, VALUE_SUMS))
        return rows

    @property
    def counts(self) -> dict[str, int]:
        """Return the counts of the summary, added up over all points."""
        return {name: sum(row[name] for row in self.summary) for name in self._counted}

    @property
    def varied(self) -> list[str]:
        """Return the settings that differ between points."""
        points = self._settings["points"]
        return [name for name in points[0] if len({point[name] for point in points}) > 1]

    def table(self) -> Any:
        """Return all rows as a pyarrow table, in order of point and index."""
        import pyarrow as pa

        parts = list(map(self._store.rows, sorted(self._store.tallies)))
        return (
            pa.concat_tables(parts)
            if parts
            else pa.table({"index": pa.array([], pa.int64()), "status": pa.array([], pa.string())})
        )

    def to_frame(self) -> Any:
        """Return all rows as a pandas data frame, in order of point and index."""
        require_extra("pandas", "notebook")
        return self.table().to_pandas()

    def _generated(self, record: Any) -> ProblemBlock:
        points, name = self._settings["points"], record["function"]
        values = {axis: record[axis] for axis in points[0] if axis not in RESERVED}
        wanted = (values | {"function": name}).items()
        if (place := next((at for at, point in enumerate(points) if wanted <= point.items()), None)) is None:
            raise InputError(f"this sweep has no point with {shorten(repr(dict(wanted)), 200)}")
        # A script's function has another name once it is imported, and the hash will tell if it is the wrong one.
        named = [function for function in self._functions if function.name == name]
        if len(functions := named or self._functions) != 1:
            raise InputError(f"the folder holds no code: to rebuild this row, pass {shorten(name)} to load_sweep")
        values, stored = {axis: points[place][axis] for axis in values}, self._settings["problems"][place]
        if stored.get("model") and functions[0].model is None:
            raise InputError("the folder holds no model: to rebuild this row, pass that to load_sweep too")
        index = whole_number("index", record["index"], 0, MAX_COUNT - 1)
        problems = GeneratedFamily.stored(functions[0], values, self._settings["seed"], stored)
        if (hashes := self._store.block_hashes) is not None:
            problems.require_same_blocks(hashes[place], self._settings["count"])
        device = device_for_redrawing(self._store.drawn_on) if functions[0].on_device else None
        return next(problems.pieces(index, index + 1, device))

    def problem(self, row: Mapping[str, Any] | int, point: int = 0) -> Problem:
        """Rebuild one of the sweep's problems, with the sweep's objective if it has one.

        Args:
            row: A row of the table or the data frame, or the index of a problem.
            point: With an index, the number of the point of the grid.

        Returns:
            The exact problem.

        Raises:
            InputError: If a function made it, and `load_sweep` was not given one that makes the same problems.

        Warns:
            UserWarning: If a JAX function drew the problems on a kind of device that this machine lacks, or on several.
        """
        settings = self._settings
        if settings["generator"] != GENERATOR:
            raise InputError(f"this sweep used generator {settings['generator']}, which this release lacks")
        record: Any = {**settings["points"][point], "index": row} if hasattr(row, "__index__") else row
        if "problems" in settings:
            batch, own, _ = self._generated(record)
        else:
            family = Family(*(record[field.name] for field in fields(Family)))
            batch, own = family.batch(1, settings["seed"], record["index"]), None
        if not self.of_optima or not isinstance(batch, Batch):
            return batch[0]
        objective = SweepObjective(**settings["objective"])
        return with_costs(batch[0], objective.costs_for(batch.lower.shape[1], own).ravel(), objective.maximize)

    def cells(self) -> list[list[str]]:
        """Return the summary as text: a header, and a row for each point."""
        counted = [name for name in OPTIMA_COUNTS if self.counts[name]] if self.of_optima else COUNTS[:3]
        measure, measured = ("mean value (95%)", _mean_text) if self.of_optima else ("miss rate (95%)", _miss_text)
        table = [[*self.varied, *counted, measure, "problems/s a worker"]]
        for row in self.summary:
            speed = f"{1 / row['seconds']:,.{int(row['seconds'] > 0.01)}f}" if row["seconds"] else "-"
            settings, counts = (str(row[name]) for name in self.varied), (f"{row[name]:,}" for name in counted)
            table.append([*settings, *counts, measured(row), speed])
        return table

    def lines(self) -> list[str]:
        """Return the summary as aligned lines of text, with the throughput."""
        throughput = [f"throughput: {self.throughput:,.0f} problems/s, start-up included"] if self.throughput else []
        return aligned(self.cells()) + throughput

    def __repr__(self) -> str:
        return "\n".join(
            [f"Sweep({'complete' if self.complete else 'incomplete'}, in {self.folder})", *self.lines()[:40]]
        )


def load_sweep(folder: str | os.PathLike[str], function: Any = None, model: Problem | None = None) -> Sweep:
    """Open what a sweep has written so far. The sweep may still be running.

    Args:
        folder: The sweep's folder.
        function: The function that made its problems, or a list of them. Only `Sweep.problem` needs it. Nothing that
            the folder names is ever imported.
        model: The model whose parameters that function drew, with the sweep's objective.

    Returns:
        The sweep's rows and their summary.

    Warns:
        UserWarning: If a part is damaged. Its rows are left out.

    Examples:
        >>> _ = ps.sweep("edge", 100, "results")
        >>> ps.load_sweep("results").complete
        True
    """
    specs = function if isinstance(function, list | tuple) else [] if function is None else [function]
    if not all(map(names_a_function, specs)):
        raise InputError(f"function must be a function or 'module:function', not {shorten(repr(function))}")
    store = Store(Path(folder))
    warn_of_damage(store.load(), "left out, until you run the sweep again")
    return Sweep(store, None, tuple(UserFunction(spec, model and as_model(model)) for spec in specs))
