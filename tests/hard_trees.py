"""Small batches with clauses, conjunctions and integers that are hard for floats, and Z3's view of them."""

import functools
from fractions import Fraction

import numpy as np
import z3
from oracles import RELATIONS, z3_number

import polysa_jax as ps


def degenerate(
    rng, count, n=4, k=4, t=3, *, is_open=False, integers=False, conjunctions=False, boxed=False, real=False
):
    """Return a batch and its costs, with ties, equalities, repeated rows, rows as bounds, and open and far bounds."""
    numbers = rng.choice([0, 0, 0, 1, 1, -1, -1, 2, -2, 3, 0.1, -0.3, 0.5], (count, k, t, n + 1))
    numbers = rng.normal(size=numbers.shape) if real else numbers
    echoes = rng.choice([-1, 1], (count, k, t, 1)) * numbers[:, :1, :1, :n]
    A, kinds = (
        np.where(rng.random((count, k, t, 1)) < 0.15, echoes, numbers[..., :n]),
        rng.choice(3, (count, k, t), p=[0.7, 0.15, 0.15]),
    )
    present = (rng.random((count, k, t)) < 0.7) | (np.arange(t) == 0)
    lower = rng.choice([-2, -2, -1, 0, 0, -1.5] + [-np.inf, -np.inf, -1e9] * (not boxed), (count, n))
    upper = rng.choice([3, 3, 1, 1, 0, 2.5] + [np.inf, np.inf] * (not boxed), (count, n))
    arrays = {"present": present, "equal": kinds == 2}
    if is_open:
        arrays |= {"strict": kinds == 1, "D": rng.integers(-1, 2, (count, 1, n)), "e": rng.integers(-1, 3, (count, 1))}
    if integers:
        arrays["integer"] = rng.random((count, n)) < rng.choice([0.5, 1], (count, 1))
    if conjunctions:
        arrays["alternative"] = rng.integers(0, 2, (count, k, t))
    b = numbers[..., n] - 0.5 * (rng.random((count, k, t)) < 0.5)
    c = rng.normal(size=(count, n)) if real else rng.choice([0, 1, 1, -1, 0.1, -0.3, 2], (count, n))
    return ps.Batch.from_arrays(lower, upper, A, b, **arrays), c


KINDS = {
    "closed": degenerate,
    "open": functools.partial(degenerate, is_open=True),
    "dense": functools.partial(degenerate, k=7, real=True),
    "conjunctions": functools.partial(degenerate, t=4, conjunctions=True),
    "integer rows": functools.partial(degenerate, t=1, k=3, integers=True),
    "integer clauses": functools.partial(degenerate, k=6, integers=True, boxed=True, is_open=True),
    "everything": functools.partial(degenerate, t=4, is_open=True, integers=True, conjunctions=True),
}


def facts_of(batch, index):
    """Return Z3's variables and facts for one problem with linear disequations."""
    one, (k, t, n) = batch[index : index + 1].on_host(), batch.A.shape[1:]
    integer = np.zeros(n, bool) if one.integer is None else one.integer[0]
    variables = [z3.ToReal(z3.Int(f"x{at}")) if whole else z3.Real(f"x{at}") for at, whole in enumerate(integer)]

    def compared(row, relation, limit):
        if np.isinf(limit):
            return z3.BoolVal(bool(limit > 0))
        return RELATIONS[relation](
            z3.Sum([z3_number(a) * x for a, x in zip(row, variables, strict=True)]), z3_number(limit)
        )

    relations = np.full((k, t), "<=")
    for mask, relation in ((one.strict, "<"), (one.equal, "=")):
        if mask is not None:
            relations[mask[0]] = relation
    numbers = np.tile(np.arange(t), (k, 1)) if one.alternative is None else one.alternative[0]
    facts = [compared(row, "!=", limit) for row, limit in zip(one.D[0], one.e[0], strict=True)]
    for unit, lower, upper in zip(np.eye(n), one.lower[0], one.upper[0], strict=True):
        facts += [compared(-unit, "<=", -lower), compared(unit, "<=", upper)]
    for *atoms, own in zip(one.A[0], relations, one.b[0], numbers, strict=True):
        atoms = np.array([compared(*atom) for atom in zip(*atoms, strict=True)], object)
        facts.append(z3.Or([z3.And(list(atoms[own == number])) for number in set(own) - {-1}]))
    return variables, facts


def is_satisfiable(*facts):
    (solver := z3.Solver()).add(*facts)
    verdict = solver.check()
    assert verdict != z3.unknown
    return verdict == z3.sat


def assert_minimum(batch, c, index, status, value, x, accuracy=1e-9):
    """This uses only Z3's decisions. With these data, an exact optimum that is no float has few digits."""
    variables, facts = facts_of(batch, index)
    goal = z3.Sum([z3_number(cost) * one for cost, one in zip(c[index], variables, strict=True)])
    assert is_satisfiable(*facts) == (status != "infeasible"), index
    assert is_satisfiable(*facts, goal < -(10**30)) == (status == "unbounded"), index
    if status in ("infeasible", "unbounded"):
        return
    value, x = float(value), x.astype(float)
    allowed = Fraction(accuracy * max(abs(c[index] * x).sum() * (status == "optimal"), abs(value))) + Fraction(
        1, 10**40
    )
    low, high = (str(Fraction(float(value)) + sign * allowed) for sign in (-1, 1))
    assert not is_satisfiable(*facts, goal < low) and is_satisfiable(*facts, goal < high), index
    if (batch.strict is not None or batch.e.shape[1]) and accuracy < 1e-6 and abs(value) < 1e3:
        least = str(Fraction(float(value)).limit_denominator(10**5))
        if not is_satisfiable(*facts, goal < least) and is_satisfiable(
            *facts, goal < z3.RealVal(least) + z3.Q(1, 10**30)
        ):
            assert is_satisfiable(*facts, goal == least) == (status == "optimal"), index
