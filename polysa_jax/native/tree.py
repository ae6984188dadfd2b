"""This module calls the kernel's branch and bound. `TreeRequest` in `src/kernel.h` says what the fields mean."""

from __future__ import annotations

import ctypes
import enum
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from polysa_jax.model.atoms import atoms_of, clause_ends
from polysa_jax.model.budget import Budget
from polysa_jax.model.linear_programs import LinearPrograms
from polysa_jax.model.packing import Drawn, Packed
from polysa_jax.native import binding
from polysa_jax.native.library import TREE_REQUEST, kernel
from polysa_jax.proof.certificates import STEP, Certificates

if TYPE_CHECKING:
    from jaxtyping import Bool, Float, Int, Shaped

UNLIMITED_WORK = 1 << 62

_RECEIVER = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_void_p, ctypes.c_int64)


class OptimumGoal(enum.IntEnum):
    """An `OptimumGoal` says how much the search must find out about an optimum."""

    VALUE = 0
    STATUS = 1
    EXACT_OPTIMUM = 2
    CANDIDATES = 3


class ReportedSteps(enum.IntEnum):
    """`ReportedSteps` says which steps the search hands over."""

    NOTHING = 0
    OPEN_NODES = 1
    CERTIFICATE = 2


class Clauses(NamedTuple):
    """`Clauses` holds problems whose rows are atoms, and says how those are grouped into clauses."""

    programs: LinearPrograms
    ends: Int[np.ndarray, " clauses"]
    implied: int = 0

    @classmethod
    def of(cls, programs: LinearPrograms) -> Clauses:
        """Lay out the clauses of a batch or a family with one atom in each row."""
        if isinstance(programs.source, Drawn):
            return cls(programs, clause_ends(*programs.source.shape[1:3]))
        rows, ends = atoms_of(programs.source.batch.on_host())
        return cls(programs._replace(source=Packed.of_batch(rows)), ends)


class Subtrees(NamedTuple):
    """`Subtrees` makes each problem one node of a larger search."""

    nodes: Sequence[Shaped[np.ndarray, " steps"]]
    pseudo_costs: Float[np.ndarray, "B m+2n 2"] | None
    """The kernel updates these pseudocosts in place. Without them, there is no strong branching."""
    cutoff: float
    tie: float
    step: float


class TreeAnswers(NamedTuple):
    """The fields are as in `Certificates`. For an unknown problem, `value` and `x` are the best found, or NaN."""

    status: Int[np.ndarray, " B"]
    needs_basis: Bool[np.ndarray, " B"]
    is_exact: Bool[np.ndarray, "B n"]
    value: Float[np.ndarray, " B"]
    bound: Float[np.ndarray, " B"]
    x: Float[np.ndarray, "B n"]
    selection: Int[np.ndarray, "B clauses"]
    """For each clause, this is the first row of the alternative that `x` satisfies."""
    work: Int[np.ndarray, " B"]
    """This counts the nodes and the pivots of each search."""
    is_finished: Bool[np.ndarray, " B"]
    """No node was left open for lack of work or time."""
    cutoff: Float[np.ndarray, " B"]
    """Each solution with a smaller value lies in a node that was left open."""
    steps: Shaped[np.ndarray, " B"]
    """Each entry is an array of `STEP`, or None."""

    @classmethod
    def blank(cls, count: int, n: int, k: int) -> TreeAnswers:
        """Make answers that are all unknown, as they stay if a limit ends the search."""
        flags = np.zeros(count, np.int8), np.zeros(count, bool), np.zeros((count, n), bool)
        numbers = np.full(count, np.nan), np.full(count, -np.inf), np.full((count, n), np.nan)
        rest = np.zeros(count, np.int64), np.zeros(count, bool), np.full(count, -np.inf), np.empty(count, object)
        return cls(*flags, *numbers, np.zeros((count, k), np.int32), *rest)

    def rows(self, indices: Any) -> TreeAnswers:
        """Return the answers of the problems at these indices."""
        return TreeAnswers._make(array[indices] for array in self)

    def certificates(self) -> Certificates:
        """Return `Certificates` that share these arrays."""
        return Certificates(**{name: getattr(self, name) for name in self._fields if name in Certificates._fields})


def _subtree_fields(subtrees: Subtrees | None, count: int, n: int, m: int) -> tuple[list[Any], list[np.ndarray]]:
    """Return the request's fields for the subtrees, and the arrays that must outlive the call.

    The steps' indices are checked here, since the kernel trusts them.
    """
    if subtrees is None:
        return [math.inf, math.inf, 0, 0, 0, 0], []
    steps, costs = np.concatenate(subtrees.nodes, dtype=STEP), subtrees.pseudo_costs
    limits = np.array([m, m, n, n])[steps["kind"]]
    fits = costs is None or (costs.shape == (count, m + 2 * n, 2) and costs.dtype == np.float64 and costs.flags.carray)
    if not fits or len(subtrees.nodes) != count or ((steps["index"] < 0) | (steps["index"] >= limits)).any():
        raise ValueError("the nodes do not fit the problem")
    arrays = [steps, np.cumsum(list(map(len, subtrees.nodes)), dtype=np.int64)]
    addresses = [0 if array is None else array.ctypes.data for array in (*arrays, costs)]
    return [subtrees.cutoff, subtrees.tie, subtrees.step, *addresses], arrays


def search(
    clauses: Clauses,
    budget: Budget,
    threads: int,
    most_work: int = UNLIMITED_WORK,
    *,
    goal: OptimumGoal = OptimumGoal.STATUS,
    report: ReportedSteps = ReportedSteps.NOTHING,
    wanted: Bool[np.ndarray, " B"] | None = None,
    subtrees: Subtrees | None = None,
) -> TreeAnswers:
    """Search a tree for each wanted problem. One that the budget leaves no time for stays blank."""
    (programs, given_ends, implied), library = clauses, kernel()
    assert library is not None
    count, (n, k, t, _), ends = len(programs.source), programs.source.shape, np.ascontiguousarray(given_ends, np.int32)
    found, inputs = TreeAnswers.blank(count, n, len(ends)), binding.Inputs(count)
    batch = programs.source.batch if isinstance(programs.source, Packed) else None
    inputs.add_rows("alternative", None if batch is None else batch.alternative, np.int16, k * t)
    inputs.add("integer", None if batch is None else batch.integer, bool, n)
    inputs.add_hint(programs.start and programs.start.selection, np.int32, len(ends))
    inputs.add_hint(programs.start and programs.start.x, np.float64, n)

    @_RECEIVER
    def receive(problem: int, address: int, length: int) -> None:
        found.steps[problem] = np.frombuffer(ctypes.string_at(address, length * STEP.itemsize), STEP)

    of_subtrees, _kept = _subtree_fields(subtrees, count, n, k * t)
    fields = (
        *(len(ends), implied, ends.ctypes.data, *inputs.fields, most_work, goal, *of_subtrees),
        *(array.ctypes.data for array in (found.selection, found.work, found.is_finished, found.cutoff)),
        *(report, ctypes.cast(receive, ctypes.c_void_p).value),
    )

    def entry(request: tuple[Any, ...]) -> int:
        return int(library.polysa_search(TREE_REQUEST.pack(*request, *fields)))

    binding.run(entry, programs, found.certificates(), budget, threads, wanted, is_long=subtrees is not None)
    return found
