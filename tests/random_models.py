"""Small models with parameters in every place, written once for us and, with one scenario's numbers, once for Z3."""

import operator
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import z3
from oracles import satisfiable, z3_number

import polysa_jax as ps

NUMBERS = [1, 1, -1, 2, -2, 3, 0.1, 0.2, -0.3, 0.5]
LONG_NUMBERS = [*NUMBERS, 0.1 + 0.2, 1 / 3, -0.7071067811865476]
OURS = SimpleNamespace(
    number=lambda value: value, any=ps.any_of, all=ps.all_of, max=ps.maximum, where=ps.where, abs=abs
)
THEIRS = SimpleNamespace(
    number=z3_number,
    any=z3.Or,
    all=z3.And,
    max=lambda one, other: z3.If(one >= other, one, other),
    where=z3.If,
    abs=lambda value: z3.If(value >= 0, value, -value),
)


def scenarios(seed, count, numbers=NUMBERS):
    """`r` is positive, so that it may divide."""
    rng = np.random.default_rng([seed, 1])
    return {"p": rng.choice([0, *numbers], (count, 3)), "r": rng.choice([0.1, 0.5, 1, 3], count)}


def written(seed, kind, algebra, p, r, declare, numbers=NUMBERS):
    """Return the constraints and the objective. The `kind` is linear, closed or open."""
    rng = np.random.default_rng(seed)

    def pick(*makers):
        return makers[rng.integers(len(makers))]()

    def number():
        return algebra.number(float(rng.choice(numbers)))

    def entry():
        return p[rng.integers(3)]

    def coefficient():
        plain = number, number, number, number, entry, entry, lambda: number() * entry()
        compound = (
            lambda: entry() + entry(),
            lambda: entry() - number(),
            lambda: entry() * entry(),
            lambda: number() / r,
        )
        kinked = lambda: algebra.abs(entry()), lambda: (1 + r) ** 2
        return pick(*plain, *plain, *compound, *(() if kind == "linear" else kinked))

    def bound(sign):
        ends = lambda: algebra.number(sign * 2), lambda: algebra.number(sign * 3), lambda: sign * r
        return pick(*ends, lambda: entry() + sign * r, lambda: None if kind == "linear" else ends[0]())

    x = [declare(f"x{at}", bound(-1), bound(1), kind != "linear" and rng.random() < 0.25) for at in range(3)]

    def linear():
        return sum(coefficient() * x[at] for at in rng.choice(3, rng.integers(1, 3), False)) + coefficient()

    def expression():
        terms = lambda: algebra.abs(linear()), lambda: algebra.max(linear(), coefficient()), lambda: linear() / r
        jumps = [lambda: algebra.where(linear() <= 0, linear(), coefficient())] * (kind == "open")
        return linear() if kind == "linear" or rng.random() < 0.6 else coefficient() * pick(*terms, *jumps) + linear()

    def atom():
        relations = [operator.le, operator.ge] * 3 + [operator.eq] + [operator.lt, operator.ne] * (kind == "open")
        return relations[rng.integers(len(relations))](expression(), coefficient())

    def constraint():
        choice = lambda: algebra.any([atom(), algebra.all([atom(), atom()])])  # noqa: E731
        return pick(atom, atom if kind == "linear" else choice)

    return [constraint() for _ in range(rng.integers(1, 4))], expression(), x


def model(seed, kind, numbers=NUMBERS):
    """Its parameters are not in the order of their names, into which JAX would sort them."""

    def declare(name, lower, upper, is_whole):
        return (ps.integer if is_whole else ps.real)(name, lower, upper)

    p, r = ps.parameter("p", 3), ps.parameter("r")
    constraints, cost, x = written(seed, kind, OURS, p, r, declare, numbers)
    return ps.Problem({f"c{at}": one for at, one in enumerate(constraints)}, [x, r, p], minimize=cost), cost


def for_z3(seed, kind, given, index, numbers=NUMBERS):
    """Return the facts, the objective and the variables of one scenario."""
    bounds = []

    def declare(name, lower, upper, is_whole):
        variable = z3.ToReal(z3.Int(name)) if is_whole else z3.Real(name)
        bounds.extend(
            [*([] if lower is None else [variable >= lower]), *([] if upper is None else [variable <= upper])]
        )
        return variable

    p, r = list(map(z3_number, given["p"][index].tolist())), z3_number(given["r"][index].item())
    constraints, cost, x = written(seed, kind, THEIRS, p, r, declare, numbers)
    return [z3.simplify(fact) for fact in (*constraints, *bounds)], z3.simplify(cost), x


def has_solution(*facts):
    return satisfiable(*facts, logic="QF_LIRA")


def assert_optimum(facts, cost, status, value, accuracy=0):
    """With an `accuracy`, the value need only be that near, and whether it is attained is not tested."""
    assert has_solution(*facts) == (status != "infeasible")
    assert has_solution(*facts, cost < -(10**30)) == (status == "unbounded")
    if status in ("optimal", "unattained"):
        low, high = (z3.RealVal(str(Fraction(value) + sign * Fraction(accuracy))) for sign in (-1, 1))
        assert not has_solution(*facts, cost < low) and has_solution(*facts, cost < high + z3.Q(1, 10**30))
        assert accuracy or has_solution(*facts, cost <= high) == (status == "optimal")
