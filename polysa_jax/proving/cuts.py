"""This module proves cutting planes from the kernel's certificates for the cases of their disjunctions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from polysa_jax.exact.optimum import WarmStart
from polysa_jax.exact.tree_proofs import TreeReplay
from polysa_jax.model.numbers import ONE
from polysa_jax.model.system import negated
from polysa_jax.proof.certificates import StepKind
from polysa_jax.proof.steps import Branch
from polysa_jax.proving.presolved import Presolved
from polysa_jax.proving.trees import TreeProof
from polysa_jax.solvers.alternatives import Alternatives
from polysa_jax.solvers.cutting_planes import CuttingPlane


def _with_premises(cuts: Sequence[CuttingPlane]) -> list[CuttingPlane]:
    """Return these cuts and all that they may rest on, with each after its own premises."""
    ordered: dict[CuttingPlane, None] = {}

    def visit(cut: CuttingPlane) -> None:
        if cut not in ordered:
            for premise in cut.premises:
                visit(premise)
            ordered[cut] = None

    for cut in cuts:
        visit(cut)
    return list(ordered)


def with_cuts(
    presolved: Presolved, problem: Alternatives, cuts: Sequence[CuttingPlane], warm_start: WarmStart
) -> Alternatives:
    """Prove these cuts from their certificates, and return the problem with them added."""
    derivation, (stated, alternatives), m = presolved.derivation, presolved.tables(problem), len(problem.rows)
    rows = {cut: cut.row(problem) for cut in _with_premises(cuts)}
    for cut, row in rows.items():
        premises = [rows[one] for one in cut.premises]
        with derivation.learning([atom := derivation.define(row)]):
            bounding = replace(problem, terms=negated(row.terms), implied=[*problem.implied, *premises])
            atoms = stated | {m + at: (presolved.fixed[one], ONE) for at, one in enumerate(premises)}
            replay = TreeReplay(derivation, atoms | {-1: (atom, -bounding.scale)}, alternatives, problem.columns)
            firsts = [case[0].tolist() for case in cut.cases]
            if (kind := firsts[0][0]) == StepKind.HOLDS:
                chosen = [alternatives[first] for _, first, _ in firsts]
                derivation.add(Branch(chosen[0].clause, tuple(one.key for one in chosen)))
            else:
                assert kind == StepKind.UPPER
                replay.branch(StepKind.BRANCH_DOWN, *firsts[0][1:])
            for certificate in cut.certificates:
                for _ in [None] if certificate is None else replay.follow(certificate.tolist()):
                    TreeProof(bounding, replay, warm_start, None).refute()
        presolved.fixed[row] = atom
    return replace(problem, implied=[*problem.implied, *(rows[cut] for cut in cuts)])
