"""This module runs the SAT solver CaDiCaL, and turns its trace into steps for the checker. Nothing here is trusted.

The trace is in the LRAT format: each line gives a derived clause, and the clauses that imply it by unit propagation. It
stays on disk, and is read backwards to find the part that the empty clause depends on.
"""

from __future__ import annotations

import itertools
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import IO, Any, NamedTuple

from polysa_jax.model.budget import LimitReached
from polysa_jax.model.system import Row
from polysa_jax.proof.steps import Define, Learn, Literal, ProofError, Propagate, Step

CONFLICTS_PER_SLICE = 2000
"""CaDiCaL runs in slices, so that a time limit or Ctrl-C is noticed between them."""
_BLOCK = 1 << 20
"""This many bytes of a trace are in memory at a time."""


def new_sat_solver() -> Any:
    from pysat.solvers import Cadical195

    return Cadical195()


def run_sat_slice(solver: Any, conflicts: int, hurry: Callable[[], None] = lambda: None) -> bool | None:
    """Solve, or give None after so many conflicts. On Ctrl-C, `hurry` may end the slice early.

    It runs in a thread: in the main one, python-sat answers Ctrl-C by jumping out of CaDiCaL, which then aborts the
    process.
    """
    solver.conf_budget(conflicts)
    with ThreadPoolExecutor(1) as thread:
        try:
            return thread.submit(solver.solve_limited).result()
        except KeyboardInterrupt:
            hurry()
            raise


def run_sat_solver(solver: Any, tick: Callable[[], None]) -> bool:
    """Solve in slices, so that `tick` can stop the search."""
    answer = None
    while answer is None:
        answer = run_sat_slice(solver, CONFLICTS_PER_SLICE)
        tick()
    return answer


class Premises(NamedTuple):
    """`Premises` are clauses for CaDiCaL that hold for the same kind of reason."""

    clauses: Sequence[Sequence[int]]
    reason: Callable[[int, Sequence[Literal]], Iterable[Step]]
    """This takes a clause's index and its literals for the checker, and refutes the case where all are false."""
    are_all_stated: bool = False
    """If true, the proof states even the clauses that the refutation does without."""


class Numbers(NamedTuple):
    """These are the first numbers that are free for new atoms and for new clauses."""

    atom: int
    clause: int


def _lines_backwards(file: IO[bytes]) -> Iterator[bytes]:
    end, start_of_line = file.seek(0, os.SEEK_END), b""
    while end:
        file.seek(start := max(0, end - _BLOCK))
        start_of_line, *lines = (file.read(end - start) + start_of_line).split(b"\n")
        yield from filter(None, reversed(lines))
        end = start
    yield from filter(None, [start_of_line])


def _traced(premises: Iterable[Premises], trace: IO[bytes], tick: Callable[[], None]) -> list[int]:
    """Refute the premises into `trace`, and return the numbers of the clauses that were derived while adding them.

    The premises are numbered from 1, skipping those numbers.
    """
    import pysolvers

    with new_sat_solver() as solver:
        solver.configure({"lrat": 1, "binary": 0})
        solver.prfile = os.fdopen(os.dup(trace.fileno()), "w+b")  # the solver closes it
        solver.prfp = pysolvers.cadical195_tracepr(solver.cadical, solver.prfile)
        for some in premises:
            solver.append_formula(some.clauses)
            tick()
        pysolvers.flushpr(solver.prfp)
        trace.seek(0)
        early = trace.read().splitlines()
        if run_sat_solver(solver, tick):
            raise ProofError("the lemmas leave a Boolean case open")
    return [int(line.split(None, 1)[0]) for line in early if b"d" not in line]


def _trimmed(trace: IO[bytes], kept: IO[bytes], tick: Callable[[], None]) -> set[bytes]:
    """Copy the needed lines to `kept`, and return the numbers of the premises that they use.

    The lines come last first, each with the clauses that it is the last to use.
    """
    derived = (line for line in _lines_backwards(trace) if b"d" not in line)
    last = next((line for line in derived if line.split(None, 2)[1:2] == [b"0"] and line.endswith(b" 0")), None)
    if last is None:
        raise LimitReached("CaDiCaL's trace is incomplete; make room in the folder for temporary files")
    needed = {last.partition(b" ")[0]}
    for line in itertools.chain([last], derived):
        if (number := line.partition(b" ")[0]) in needed:
            tick()
            fresh = set(line.partition(b" 0 ")[2].split()[:-1]) - needed
            needed |= fresh
            needed.remove(number)
            kept.write(b"%b %b\n" % (line, b" ".join(sorted(fresh))))
    return needed


class _Literals(dict[int, Literal]):
    """This maps CaDiCaL's literals to the checker's. A proposition that means a row is defined when it is first met."""

    def __init__(self, meaning: Callable[[int], int | Row], first_atom: int) -> None:
        self.meaning, self.first_atom = meaning, first_atom
        self.definitions: list[Step] = []

    def __missing__(self, literal: int) -> Literal:
        if isinstance(number := self.meaning(proposition := abs(literal)), Row):
            self.definitions.append(Define(self.first_atom + proposition, number))
            number = self.first_atom + proposition
        self[proposition], self[-proposition] = number, ~number
        return self[literal]

    def translated(self, clause: Iterable[int]) -> tuple[list[Literal], list[Step]]:
        """Return the checker's literals for a clause, and the definitions that must come before it."""
        literals = list(map(self.__getitem__, clause))
        definitions, self.definitions = self.definitions, []
        return literals, definitions


def _stated(
    premises: Iterable[Premises], numbers: Iterator[int], needed: set[int], literals: _Literals
) -> Iterator[Step]:
    for clauses, reason, are_all_stated in premises:
        for place, (clause, number) in enumerate(zip(clauses, numbers, strict=False)):
            if number in needed or are_all_stated:
                own, definitions = literals.translated(clause)
                yield from (*definitions, Learn(number, own), *reason(place, own))


def refutation(
    premises: Callable[[], Iterable[Premises]],
    meaning: Callable[[int], int | Row],
    first: Numbers,
    tick: Callable[[], None],
) -> Iterator[Step]:
    """Yield steps that refute the present case.

    `premises` must give the same clauses each time, with none empty and with no model. `meaning` maps a proposition to
    an atom's number, or else to a row, which gets the number `first.atom` plus the proposition.
    """
    try:
        with tempfile.TemporaryFile(buffering=0) as trace, tempfile.TemporaryFile() as kept:
            early = _traced(premises(), trace, tick)
            needed = {first.clause + int(number) for number in _trimmed(trace, kept, tick)}
            trace.truncate(0)
            skipped = set(early)
            numbers = (first.clause + number for number in itertools.count(1) if number not in skipped)
            yield from _stated(premises(), numbers, needed, literals := _Literals(meaning, first.atom))
            for line in _lines_backwards(kept):
                number, *words = map(int, line.split())
                own, definitions = literals.translated(words[: (middle := words.index(0))])
                clauses = [first.clause + word for word in words[middle + 1 :]]
                end = clauses.index(first.clause)
                yield from (*definitions, Propagate(first.clause + number, own, clauses[:end], clauses[end + 1 :]))
    except OSError as error:
        raise LimitReached(f"CaDiCaL's trace needs a temporary file: {error.strerror or error}") from None
