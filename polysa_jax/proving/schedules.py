"""This module refutes a schedule or a packing with CaDiCaL on a grid.

Each clause of the encoding that it uses is proved too.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Sequence

from polysa_jax.model import signs
from polysa_jax.model.numbers import ONE, Rational
from polysa_jax.model.system import Row
from polysa_jax.presolve.grid import Encoded, Grid
from polysa_jax.proof import cadical
from polysa_jax.proof.cadical import Premises
from polysa_jax.proof.lemmas import parallel_refutation
from polysa_jax.proof.skeleton import TRUE
from polysa_jax.proof.steps import Branch, Farkas, Key, Literal, Split, Step
from polysa_jax.proving.presolved import Presolved
from polysa_jax.solvers.alternatives import Alternatives


def refute_on_grid(presolved: Presolved, problem: Alternatives, grid: Grid) -> None:
    """Refute the present case by the order encoding.

    The cutoff and the known bounds must be on the grid, whose clauses then hold for all real points.
    """
    derivation, first = presolved.derivation, presolved.derivation.free
    guards = [literal for clause in problem.open_clauses for literal in presolved.stated[id(clause)].literals]
    true = first.atom + TRUE

    def meaning(proposition: int) -> int | Row:
        return grid.meaning(proposition) if proposition <= grid.count else guards[proposition - grid.count - 1]

    def reason(encoded: Encoded, _: int, literals: Sequence[Literal]) -> Iterable[Step]:
        stated = presolved.stated.get(id(encoded.source))
        if stated is not None and encoded.row is None:
            return [Branch(stated.number, stated.literals), *(Split(one, ()) for one in stated.literals)]
        weights: dict[Key, Rational] = {}
        if encoded.row is not None:
            weights[(presolved.fixed if stated is None else stated.atoms)[encoded.row]] = encoded.multiplier
        for literal in literals[-2:]:
            if (atom := max(literal, ~literal)) != true:  # the known bounds stand in for that one
                weights[atom] = ONE if literal >= 0 else -ONE
        return [Farkas(weights)]

    def premises() -> Iterator[Premises]:
        yield Premises([[TRUE]], lambda *_: parallel_refutation([(true, grid.meaning(TRUE)._replace(signs=signs.NE))]))
        for encoded in grid.clauses([*problem.clauses, [(presolved.better,)]]):
            yield Premises(encoded.clauses, functools.partial(reason, encoded))

    derivation.extend(cadical.refutation(premises, meaning, first, derivation.budget.tick))
