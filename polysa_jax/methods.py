"""This module defines the methods and their settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

from polysa_jax.model.budget import MEMORY_LIMIT, usable_memory
from polysa_jax.model.errors import InputError, whole_number
from polysa_jax.model.sizes import bucket

DEFAULT_RESTARTS = 16
"""A problem gets this many restarts by default, since those that learn need about so many to build up multipliers."""
ROUNDING_REACH = 1e-4
"""A solution within this share of the box's width of a run's point counts as that point, which may be float32."""
SIMPLEX = "simplex"
"""A result names this method where the exact simplex found the solution in place of one of the papers' methods."""
MAX_RESTARTS = 10**9
"""The restarts are limited, since the device counts them in an int32."""
MAX_SELECTIONS = 1024
"""The device ranks at most this many selections for a problem. Its table grows with their number times the rows."""
WAVE = 4
"""This many of POLYSA's attempts on one problem run side by side."""
_GUIDED_CAPACITY = 192
"""A guided run keeps this many points. The cost grows in step with them, while the misses fall only slowly beyond."""
_BYTES_PER_RUN_CELL = 24
"""A run takes this many bytes for each cell, since it holds about three float64 temporaries."""


def run_cells(capacity: int, partners: int, k: int, n: int) -> int:
    """Count the array cells that one POLYSA run works on."""
    return capacity * (partners * bucket(k) + bucket(n))


@dataclass(frozen=True)
class Auto:
    """`Auto` is the default method. It is the fastest, and decides every linear problem unless it reaches a limit.

    It uses the dual simplex method, and with disjunctions a tree search. Whatever floats cannot prove is finished in
    exact arithmetic. It has no settings, and needs no bounds.

    Examples:
        >>> print(ps.solve(ps.Problem([ps.real("x") > 3]), ps.Auto()).status)
        sat
    """

    name: ClassVar[str] = "auto"


@dataclass(frozen=True, kw_only=True)
class PaperMethod:
    """This class holds the settings that the papers' four methods share. All of them need bounded variables.

    Attributes:
        capacity: The number of points in the polyhedron. With None, the method chooses it.
        coa: Whether to cut with the most restrictive rows first, as the Constraint Ordering Algorithm does.
        csa: Whether to try the likeliest selections of atoms first, as the Constraint Selection Algorithm does.
            Otherwise they are tried in the order written.
        selections: The most selections to try. None means all for HSA. For POLYSA it means k·t in each restart, where
            there are k clauses of t atoms.
        memory_limit: The bytes that one polyhedron and its working arrays may take.
    """

    name: ClassVar[str]
    capacity: int | None = None
    coa: bool = True
    csa: bool = True
    selections: int | None = None
    memory_limit: int = MEMORY_LIMIT

    def __post_init__(self) -> None:
        for name in ("capacity", "selections", "memory_limit"):
            if getattr(self, name) is not None or name == "memory_limit":
                whole_number(name, getattr(self, name), 1)


@dataclass(frozen=True, kw_only=True)
class Hsa(PaperMethod):
    """`Hsa` is the Hyperpolyhedron Search Algorithm, which keeps every vertex of the region as it cuts.

    It is complete, but its time and memory grow exponentially with the number of variables. It takes the settings of
    `PaperMethod`. Without a `capacity`, its polyhedron grows up to `memory_limit`.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> result = ps.solve(ps.Problem([x + y <= 12]), ps.Hsa())
        >>> [(cut.removed, cut.made, cut.alive) for cut in result.statistics]
        [(1, 2, 5)]
    """

    name = "hsa"


@dataclass(frozen=True, kw_only=True)
class Polysa(PaperMethod):
    """POLYSA keeps a fixed number of points of the region as it cuts.

    Its time is polynomial, but it may miss a solution, and then it answers `unknown`. It takes the settings of
    `PaperMethod` and those below.

    Attributes:
        partners: The number of other points that a removed point tries to move toward. With 1, the partner is random.
        guided: Whether to start from corners of the box that nearly satisfy the rows, after a quick run with few
            points.
        complete_below: With fewer variables than this, HSA takes over the problems that POLYSA leaves open.
        learning: Whether each restart begins around the best point so far, and the restarts end once they have refuted
            the problem. Without this, or without `guided`, every restart begins afresh from other corners. The
            restarts refute fewer problems that have equalities.

    Examples:
        >>> result = ps.solve(ps.family("loose").problem(), ps.Polysa(), restarts=4)
        >>> print(result.status, result.restart)
        sat 0
    """

    name = "polysa"
    partners: int = 16
    guided: bool = True
    complete_below: int = 12
    learning: bool = True

    @property
    def learns(self) -> bool:
        """Say whether a restart builds on the ones before."""
        return self.guided and self.learning

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("partners", self.partners, 1)
        whole_number("complete_below", self.complete_below, 0)

    def capacity_for(self, n: int, k: int) -> int:
        """Return the number of points for n variables and k rows. Raise InputError if a wave cannot fit in memory."""
        capacity = self.capacity or (_GUIDED_CAPACITY if self.guided else max(1, min(2 * n**3, 2**n)))
        needed = _BYTES_PER_RUN_CELL * WAVE * run_cells(capacity, self.partners, k, n)
        if needed > (limit := usable_memory(self.memory_limit)):
            raise InputError(
                f"a capacity of {capacity:,} points with {self.partners} partners needs about {needed >> 20:,} MiB "
                f"of memory, past the limit of {limit >> 20:,} MiB: lower capacity or partners, or raise memory_limit"
            )
        return capacity

    @classmethod
    def plain(cls, **settings: Any) -> Self:
        """Return the paper's setting: 2n³ distinct corners spread over the faces, one partner each, and no learning.

        Args:
            **settings: Any settings that should differ from the paper's.

        Examples:
            >>> ps.Polysa.plain(capacity=64) == ps.Polysa(capacity=64, partners=1, guided=False)
            True
        """
        return cls(**{"partners": 1, "guided": False, **settings})


@dataclass(frozen=True, kw_only=True)
class Dhsa(Hsa):
    """DHSA is HSA for disjunctions. It selects an atom from each clause, runs HSA, and goes on to the next selection.

    It tries selections until one has a solution or none is left, so it is complete. Its settings are those of `Hsa`.

    Examples:
        >>> x, y = ps.real("x", 0, 9), ps.real("y", 0, 9)
        >>> print(ps.solve(ps.Problem([(x + y <= 2) | (x + y >= 16), x - y >= 3]), ps.Dhsa()).status)
        unsat
    """

    name = "dhsa"


@dataclass(frozen=True, kw_only=True)
class Dpolysa(Polysa):
    """DPOLYSA is POLYSA for disjunctions. It runs POLYSA on the likeliest selections of one atom from each clause.

    With k clauses of t atoms, it tries k·t selections in each restart. Its settings are those of `Polysa`.

    Examples:
        >>> print(ps.solve(ps.family("or-loose").problem(), ps.Dpolysa()).status)
        sat
    """

    name = "dpolysa"


def describe(method: Method) -> str:
    """Write the method's name, with each setting that is not the default."""
    changed = [f"{key}={value}" for key, value in vars(method).items() if value != getattr(type(method)(), key)]
    return f"{method.name}({', '.join(changed)})" if changed else method.name


Method = Auto | PaperMethod
METHODS: dict[str, Any] = {kind.name: kind for kind in (Auto, Polysa, Hsa, Dpolysa, Dhsa)}


def method_from(method: str | Method) -> Method:
    if isinstance(method, Auto | Hsa | Polysa):
        return method
    if isinstance(method, str) and method.lower() in METHODS:
        return METHODS[method.lower()]()
    raise InputError(f"unknown method {method!r}: choose from {', '.join(METHODS)}, or pass one such as ps.Polysa()")
