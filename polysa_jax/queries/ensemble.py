"""This module makes every run of POLYSA or DPOLYSA on every problem, side by side.

A run is a copy of its problem with a salt of its own, so the runs share the lanes, the checks and the audit of a batch.
"""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast, overload

import numpy as np

from polysa_jax.methods import Method, Polysa, describe, method_from
from polysa_jax.model.arrays import require_concrete
from polysa_jax.model.batch import Batch
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.errors import InputError, shorten, whole_number
from polysa_jax.model.packing import Packed, shape_of
from polysa_jax.model.problem import Problem
from polysa_jax.model.progress import progress_bar, showing
from polysa_jax.proof.outcome import Status
from polysa_jax.queries.ensemble_results import Comparison, Ensemble, Study
from polysa_jax.scenarios.lowering import Form
from polysa_jax.scenarios.template import Template
from polysa_jax.solvers import engine
from polysa_jax.solvers.box import OPEN_VARIABLE, with_boxes
from polysa_jax.solvers.chunks import blank_verdicts
from polysa_jax.solvers.exact_results import result_of
from polysa_jax.solvers.results import Result
from polysa_jax.solvers.routes import job_size
from polysa_jax.solvers.scenario_verdicts import exact_result
from polysa_jax.solvers.scenarios import Problems, Scenarios
from polysa_jax.solvers.settings import AUDIT_WARNING, Settings, complete, for_one_problem
from polysa_jax.solvers.solve import solve_with
from polysa_jax.solvers.solve_batch import at_home, lowered_list, scenarios_of, solve_batch_with
from polysa_jax.solvers.threads import default_workers, work_through
from polysa_jax.solvers.verifier import Verifier
from polysa_jax.xla.timing import working_seconds

if TYPE_CHECKING:
    from jaxtyping import Bool, Int, UInt32

MAX_RUNS = 1 << 20
"""One problem has at most so many runs, since each number of runs has an entry in the curves."""
MAX_TOTAL_RUNS = 1 << 28
"""A call has at most so many runs, since each takes a few bytes until the call ends."""


class _Group(NamedTuple):
    """A `_Group` holds problems of one shape that have a box and may have a solution."""

    members: Int[np.ndarray, " some"]
    packed: Packed


def _methods(given: Any) -> dict[str, Polysa]:
    """Return the methods by name. HSA does not take over in an ensemble, since that would hide what the runs miss."""
    if isinstance(given, Mapping):
        named = {str(name): method_from(method) for name, method in given.items()}
    else:
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        named = {describe(method): method for method in map(method_from, listed)}
    if not named:
        raise InputError("method lists no settings")
    methods = {}
    for name, method in named.items():
        if not isinstance(method, Polysa):
            raise InputError(f"{method.name} is complete, so all its runs agree: an ensemble takes polysa or dpolysa")
        methods[name] = replace(method, complete_below=0)
    return methods


def _boxed(
    members: Int[np.ndarray, " some"], packed: Packed, settings: Settings, in_names: Callable[[str], Any] = str
) -> _Group:
    """Make a group of the problems that have a box. Missing bounds are derived once here, and not for each run."""
    if packed.is_boxed:
        return _Group(members, packed)
    verifier = Verifier(packed, settings, blank_verdicts(len(packed), *packed.shape[:2], settings))
    verifier = with_boxes(verifier, functools.partial(engine.optimizer, settings=settings))
    for place in np.flatnonzero(verifier.verdicts.abandoned).tolist():
        if (reason := verifier.verdicts.outcomes[place].reason).endswith(OPEN_VARIABLE):
            raise InputError(f"problem {members[place]}: {in_names(reason).replace(OPEN_VARIABLE, 'give it bounds')}")
    return _Group(members[boxed := verifier.verdicts.open()], verifier.packed.take(boxed))


def _groups(problems: Problems, among: Int[np.ndarray, " some"], settings: Settings) -> list[_Group]:
    if isinstance(problems, Scenarios):
        template = cast(Template, problems.template(None, Form.PLAIN))
        chunks = (np.intersect1d(members, among) for members in problems.chunks(template))
        boxed = (_boxed(own, problems.packed(template, own), settings, problems.in_names) for own in chunks if len(own))
        return [group for group in boxed if len(group.members)]
    if isinstance(problems, Batch):
        return [_boxed(among, Packed.of_batch(problems).take(among), settings)] if len(among) else []
    by_shape = defaultdict(list)
    for index in among.tolist():
        by_shape[shape_of(problems[index].system)].append(index)
    groups = (
        _boxed(np.array(members), Packed.of_systems([problems[index].system for index in members]), settings)
        for members in by_shape.values()
    )
    return [group for group in groups if len(group.members)]


def _salts(seed: int, restarts: int) -> UInt32[np.ndarray, "restarts 2"]:
    """Return a salt for each run.

    Run 0 has none, and so is the first run of `solve_batch`. More runs leave the earlier ones as they are.
    """
    salts = np.random.SeedSequence(seed).generate_state(2 * restarts).reshape(restarts, 2)
    salts[0] = 0
    return salts


def _job(packed: Packed, places: np.ndarray, salts: np.ndarray | None, settings: Settings) -> engine.Job:
    """Solve the problems at these places with these salts, and return the finished job."""
    copies = replace(packed.take(places), salts=salts)
    engine.run([job := engine.Job(lambda: copies, blank_verdicts(len(places), *packed.shape[:2], settings))], settings)
    return job


class _RunRecords(NamedTuple):
    """This records each run on each problem of a group."""

    restart: Int[np.ndarray, "some runs"]
    """This is the restart that found a solution, or -1."""
    made: Bool[np.ndarray, "some runs"]
    seconds: list[float]


@dataclass(frozen=True)
class _Sample:
    """A `_Sample` holds the problems that all settings are run on."""

    problems: Problems
    truth: Int[np.ndarray, " B"]
    groups: list[_Group]
    settings: Settings
    workers: int

    def records(
        self, packed: Packed, salts: np.ndarray, settings: Settings, done: Callable[[int], None]
    ) -> _RunRecords:
        """Solve a copy of each problem for each salt. Only a chunk of the copies exists at a time."""
        shape, size = (len(packed), len(salts)), job_size(packed.shape, settings)
        records, total = _RunRecords(np.full(shape, -1, np.int32), np.zeros(shape, bool), []), len(packed) * len(salts)

        def work(start: int) -> None:
            if settings.budget.overrun:
                return
            began, at = working_seconds(), np.divmod(np.arange(start, min(start + size, total)), len(salts))
            verdicts = _job(packed, at[0], salts[at[1]], settings).verdicts
            if not settings.budget.overrun:  # else a run that was cut short would count as a miss
                is_own = (verdicts.status == Status.SAT) & ~verdicts.by_simplex
                records.restart[at] = np.where(is_own, np.maximum(verdicts.restart, 0), -1)
                records.made[at] = True
                records.seconds.append(working_seconds() - began)
            done(len(verdicts.status))

        work_through(range(0, total, size), work, self.workers, settings.budget)
        return records

    def rerun(self, method: Polysa, index: int, run: int) -> Result:
        problem = self.problems[index]
        settings = for_one_problem(replace(self.settings, method=method, restarts=1, budget=Budget()))
        for members, packed in self.groups:
            if len(places := np.flatnonzero(members == index)):
                job = _job(packed, places, _salts(settings.seed, run + 1)[run:], settings)
                if isinstance(self.problems, Scenarios):
                    template = cast(Template, self.problems.template(None, Form.PLAIN))
                    own = replace(job.verdicts, x=template.variables_at(job.verdicts.x))
                    return exact_result(problem, own, 0, template.origins, settings, solve_with)
                layout = packed.layout(int(places[0]))
                return result_of(problem, engine.outcome_of(job, 0, settings), job.verdicts, 0, layout, method)
        return solve_with(problem, complete(settings))  # no run was made, and this says why

    def ensemble(self, name: str, method: Polysa, done: Callable[[int], None]) -> Ensemble:
        settings, count = replace(self.settings, method=method), len(self.truth)
        salts, truth = _salts(settings.seed, settings.restarts), self.truth.copy()
        found, restart = np.zeros((count, len(salts)), bool), np.full(count, -1, np.int32)
        finished, seconds, runs = truth == Status.UNSAT, 0.0, 0
        for members, packed in self.groups:
            # These go first, so that a time limit leaves whole problems.
            learnt = self.records(packed, salts[:1], settings, lambda _: None) if method.learns else None
            independent = self.records(packed, salts, replace(settings, restarts=1), done)
            found[members], finished[members] = independent.restart >= 0, independent.made.all(1)
            seconds, runs = seconds + sum(independent.seconds), runs + int(independent.made.sum())
            if learnt is not None:
                restart[members] = learnt.restart[:, 0]
                finished[members] &= learnt.made[:, 0]
        truth[found.any(1) | (restart >= 0)] = Status.SAT
        reason = None if finished.all() else settings.budget.overrun or "no box was found for them"
        rerun = functools.partial(self.rerun, method)
        learning = restart if method.learns else None
        return Ensemble(name, found, truth, learning, finished, seconds / max(runs, 1), reason, rerun)


def _compared(
    problems: Problems, methods: dict[str, Polysa], settings: Settings, workers: int, progress: bool | None
) -> Comparison:
    truth = solve_batch_with(problems, complete(settings), workers).status
    if settings.distrust.is_set():
        settings = replace(settings, check="host")
    try:
        groups = _groups(problems, np.flatnonzero(truth != Status.UNSAT), settings)
    except LimitReached:
        groups = []
    sample = _Sample(problems, truth, groups, settings, workers)
    runs = len(methods) * settings.restarts * sum(len(group.members) for group in groups)
    with progress_bar(runs, "running", progress) as done:
        ensembles = {name: sample.ensemble(name, method, done) for name, method in methods.items()}
    if settings.distrust.is_set() and settings.check == "device":
        warnings.warn(AUDIT_WARNING, RuntimeWarning, stacklevel=3)
        return _compared(
            problems, methods, replace(settings, check="host", distrust=threading.Event()), workers, progress
        )
    return Comparison(ensembles)


def _listed(problems: Any, given: Any) -> Problems:
    if given is not None:
        (scenarios := scenarios_of(problems, given)).model.refuse_integers("an ensemble")
        template = scenarios.template(None, Form.PLAIN)
        if template is not None and sum(map(len, scenarios.chunks(template))) == len(scenarios):
            return scenarios
        problems = list(scenarios)
    require_concrete("the problems", isinstance(problems, list) or problems)
    if not isinstance(problems, Batch):
        listed = lowered_list([problems] if isinstance(problems, Problem) else problems)
        for problem in listed:
            problem.refuse_integers("an ensemble")
        return listed
    problems.refuse_extensions("an ensemble")
    return problems


@contextlib.contextmanager
def _naming(key: Any, is_one: bool) -> Iterator[None]:
    """Add the key to an InputError, so that it says which of several sets of problems is at fault."""
    try:
        yield
    except InputError as error:
        if is_one:
            raise
        raise InputError(f"the problems under {shorten(repr(key))}: {error.cause}") from None


@overload
def ensemble(problems: Mapping[Any, Any], *args: Any, **options: Any) -> Study: ...
@overload
def ensemble(
    problems: Problem | Batch | Iterable[Problem], method: str | Method = ..., *args: Any, **options: Any
) -> Ensemble: ...
@overload
def ensemble(
    problems: Problem | Batch | Iterable[Problem], method: list[Any] | Mapping[str, Any], *args: Any, **options: Any
) -> Comparison: ...
def ensemble(
    problems: Problem | Batch | Iterable[Problem] | Mapping[Any, Any],
    method: Any = "polysa",
    restarts: int = 64,
    seed: Any = 0,
    time_limit: float | None = None,
    *,
    precision: str = "float64",
    device: str | None = None,
    chunk_size: int | None = None,
    workers: int | None = None,
    progress: bool | None = None,
    check: str = "device",
    given: Any = None,
) -> Ensemble | Comparison | Study:
    """Make independent runs of POLYSA or DPOLYSA on each problem, to see how often they find a solution.

    Unlike `solve_batch`, this does not stop at a problem's first solution, and HSA never takes over. `auto` decides the
    problems first. One that it proves unsatisfiable gets no runs, since none of them could succeed.

    Args:
        problems: A `Batch`, one `Problem`, or a list of problems of any sizes. A dictionary of those, such as one
            batch for each number of variables, gives each of them ensembles of its own.
        method: `"polysa"`, `"dpolysa"` or a setting such as `ps.Polysa(capacity=64)`. A list of them, or a dictionary
            that names them, compares them on the same problems.
        restarts: The number of runs on each problem, up to 1,048,576.
        seed: A whole number or a JAX key, which fixes every random choice.
        time_limit: The seconds for everything. The rates leave out problems whose runs are not all made by then.
        precision: `"float64"`, or `"float32"` to search in that type first. Answers are checked either way.
        device: `"cpu"`, `"gpu"`, or one device such as `"gpu:1"`. By default, all devices that JAX sees are used.
        chunk_size: The most problems that are worked on at once, which bounds the memory. It changes no answer.
        workers: The number of threads on the host. It changes no answer.
        progress: Whether to show progress. By default, a long run shows it on a terminal and in a notebook.
        check: With `"device"`, the device checks each answer and the host checks a sample of them again. With `"host"`,
            the host checks them all.
        given: For a model with parameters, a dictionary with their values, or a data frame with a row for each
            scenario. A value with a further leading axis differs between the scenarios, and any other is shared.

    Returns:
        An `Ensemble` for one setting, and a `Comparison` for a list or a dictionary of them. For a dictionary of
        problems, a `Study` holds one of those under each key. `ps.plot` draws all three.

    Raises:
        InputError: If the method is complete, or if a satisfiable problem has an unbounded variable. Also if a problem
            has an integer variable, or a batch has `alternative`.

    Examples:
        >>> runs = ps.ensemble(ps.family("edge").batch(100), "polysa", restarts=16)
        >>> runs.found.shape, runs.miss_rate[16] < runs.miss_rate[1]
        ((100, 16), True)
    """
    require_concrete("chunk_size or workers", (chunk_size, workers))
    methods, restarts = _methods(method), whole_number("restarts", restarts, 1, MAX_RUNS)
    settings = Settings.of(next(iter(methods.values())), restarts, seed, time_limit, precision, device, check)
    if chunk_size is not None:
        settings = replace(settings, chunk_size=whole_number("chunk_size", chunk_size, 1))
    threads = default_workers() if workers is None else whole_number("workers", workers, 1)
    sets, is_one_set = {}, not isinstance(problems, Mapping)
    for key, own_problems in problems.items() if isinstance(problems, Mapping) else [(None, problems)]:
        with _naming(key, is_one_set):
            sets[key] = _listed(own_problems, given)
    if not sets:
        raise InputError("the dictionary of problems is empty")
    if (runs := len(methods) * sum(map(len, sets.values())) * restarts) > MAX_TOTAL_RUNS:
        raise InputError(
            f"this ensemble has {runs:,} runs, past the limit of {MAX_TOTAL_RUNS:,}: use fewer, or a sweep"
        )
    found: dict[Any, Ensemble | Comparison] = {}
    is_one_method = isinstance(method, str) or not isinstance(method, Iterable)
    for key, listed in sets.items():
        with _naming(key, is_one_set), showing(progress):
            own = at_home(listed, settings) if isinstance(listed, Batch) else settings
            compared = _compared(listed, methods, own, threads, progress)
        found[key] = next(iter(compared.values())) if is_one_method else compared
    return found[None] if is_one_set else Study(found)
