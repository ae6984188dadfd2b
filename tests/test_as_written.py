"""Answers hold for the formulas that the user wrote, whatever their lowering does."""

import functools
import random
from collections import Counter
from fractions import Fraction

import numpy as np
import pytest
import z3
from hypothesis import given
from hypothesis import strategies as st
from oracles import RELATIONS, rational, satisfiable, z3_number

import polysa_jax as ps
from polysa_jax.model import lowering
from polysa_jax.model.packing import shape_of
from polysa_jax.model.system import System

x, y = ps.real("x", -2, 2), ps.real("y", 0, 1)
X, Y = z3.Reals("x y")
BOX = [X >= -2, X <= 2, Y >= 0, Y <= 1]
SPARE = ps.reals("spare", 8, 0, 1)
PADDING = np.random.default_rng(0).integers(1, 5, (12, 8)) @ SPARE <= 100
"""It always holds, and makes a listed problem large enough to be searched in floats."""


def largest(a, b):
    return z3.If(a >= b, a, b)


def interpolated(value, xs, ys):
    """This interpolates as `np.interp` does, jumps included."""
    result = z3_number(ys[0])
    for at in range(len(xs)):
        is_line = at + 1 < len(xs) and xs[at] < xs[at + 1]
        slope = Fraction(ys[at + 1] - ys[at], xs[at + 1] - xs[at]) if is_line else 0
        result = z3.If(value >= xs[at], ys[at] + z3_number(slope) * (value - xs[at]), result)
    return result


class Terms:
    """This holds pairs of our term and Z3's. Each new one is made of earlier ones, so they share their parts."""

    def __init__(self, rng):
        self.rng, self.pool = rng, [(x, X), (y, Y), (x - y, X - Y)]
        for _ in range(rng.randint(1, 4)):
            self.pool += rng.choice([self.absolute, self.absolute, self.extremum, self.choice, self.table, self.sum])()

    def pick(self):
        return self.pool[max(self.rng.randrange(len(self.pool)) for _ in range(2))]

    def absolute(self):
        """This comes in two of its spellings."""
        a, A = self.pick()
        spellings = [abs(a), ps.maximum(a, -a), ps.maximum(-a, a), -ps.minimum(a, -a), ps.where(a >= 0, a, -a)]
        return [(one, largest(A, -A)) for one in (spellings[0], self.rng.choice(spellings[1:]))]

    def extremum(self):
        (a, A), (b, B) = self.sum()[0], self.pick()
        return [(ps.maximum(a, b), largest(A, B)) if self.rng.random() < 0.7 else (ps.minimum(a, b), -largest(-A, -B))]

    def choice(self):
        (condition, C), (a, A), (b, B) = self.formula(["!=", "!=", "=", "<", ">="]), self.pick(), self.sum()[0]
        return [(ps.where(condition, a + 1, b), z3.If(C, A + 1, B))]

    def table(self):
        (a, A), xs = self.pick(), sorted(self.rng.choices(range(-2, 3), k=3))
        ys = self.rng.choices(range(-2, 3), k=3)
        return [(np.interp(a, xs, ys), interpolated(A, xs, ys))]

    def sum(self):
        parts = [(self.rng.choice([1, 1, 1, -1, 2, 0.5]), self.pick()) for _ in range(self.rng.randint(1, 3))]
        return [(ps.total(rate * a for rate, (a, _) in parts), sum(z3_number(rate) * A for rate, (_, A) in parts))]

    def formula(self, relations=("<=", "<=", *RELATIONS)):
        (a, A), limit = self.rng.choice([self.pick(), *self.sum()]), self.rng.choice([0, 0.5, 1, 1, 2])
        relation, shape = RELATIONS[self.rng.choice(relations)], self.rng.random()
        ours, theirs = relation(a, limit), relation(A, z3_number(limit))
        if shape < 0.15:
            other, OTHER = self.formula(relations)
            return ours | other, z3.Or(theirs, OTHER)
        return (~ours, z3.Not(theirs)) if shape < 0.35 else (ours, theirs)


def model(rng, *more):
    """Return a problem with an objective, and the same for Z3."""
    terms = Terms(rng)
    ours, theirs = zip(*(terms.formula() for _ in range(rng.randint(1, 2))), strict=True)
    cost, COST = terms.sum()[0]
    return ps.Problem([ours, *more], [x, y], minimize=cost), [*BOX, *theirs], COST


def at(solution):
    return [z3_number(solution["x"]) == X, z3_number(solution["y"]) == Y]


def assert_optimum(best, facts, cost):
    assert (best.status == "infeasible") == (not satisfiable(*facts)) and best.status != "unknown"
    if best.status != "infeasible":
        least = z3_number(best.value)
        assert not satisfiable(*facts, cost < least) and satisfiable(*facts, cost < least + z3_number(1e-9))
        assert satisfiable(*facts, *at(best.solution), (cost == least) == (best.status == "optimal"))
        assert satisfiable(*facts, cost == least) == (best.status == "optimal")


def assert_list(models):
    problems = [problem for problem, _, _ in models]
    decided, optima = ps.solve_batch(problems), ps.optimize(problems)
    for index, (_, facts, cost) in enumerate(models):
        assert decided.status[index] == ("sat" if satisfiable(*facts) else "unsat")
        assert_optimum(best := optima[index], facts, cost)
        assert optima.status[index] == best.status
        if best.value is not None:
            assert optima.value[index] == pytest.approx(best.value) and rational(optima.bound[index]) <= best.value


@given(st.integers(0, 2**32))
def test_nested_terms_agree_with_z3(seed):
    for problem, facts, cost in (model(rng) for rng in [random.Random(seed)] * 5):
        result = ps.solve(problem)
        assert result.status == ("sat" if satisfiable(*facts) else "unsat") == ps.check(problem, result.proof())
        assert result.solution is None or satisfiable(*facts, *at(result.solution))
        assert_optimum(ps.optimize(problem), facts, cost)


@functools.cache
def padded_models():
    """Each shape is compiled, so these keep to the commonest convex ones."""
    models = [model(rng, PADDING) for rng in [random.Random(0)] * 1500]
    convex = [(one, lifted.system) for one in models if (lifted := one[0].lifted()).system.is_convex]
    convex = [(one, (shape_of(system), shape_of(one[0].system))) for one, system in convex if one[0].has_terms]
    common = {shapes for shapes, _ in Counter(shapes for _, shapes in convex).most_common(2)}
    return [one for one, shapes in convex if shapes in common]


def test_nested_terms_in_lists_agree_with_z3():
    small = (model(rng) for rng in [random.Random(1)] * 300)
    tiny = [one for one in small if one[0].lifted().system.size <= 40]
    assert len(padded_models()) > 40 and len(tiny) > 100
    assert_list([*padded_models(), *tiny])


def test_a_disequation_in_a_condition_ties_a_shared_auxiliary_variable_on_both_sides():
    cost, near = abs(x) + ps.where(abs(x) != 1, 10, 0), [x >= -0.5, x <= 0.5]
    assert ps.solve(ps.Problem([*near, cost <= 5])).status == "unsat"
    assert ps.optimize(ps.Problem(near), minimize=cost).value == 10


def test_two_spellings_of_a_term_add_up():
    twice = abs(x) + ps.maximum(x, -x)
    assert ps.optimize(ps.Problem([twice <= 3]), maximize=x).value == 1.5
    assert ps.optimize([ps.Problem([x >= 1, PADDING], minimize=ps.maximum(twice, y))]).value.tolist() == [2]
    assert ps.solve_batch([ps.Problem([x >= 1, ps.maximum(twice, y) <= 1.5, PADDING])]).unsat.all()


@pytest.fixture
def faulty_lowering(monkeypatch):
    """The lowering loses each problem's first constraint."""

    def losing(*arguments):
        system = lowering.lower(*arguments)
        atoms = [row._replace(terms=(), bound=row.bound * 0 + 1) for row in system.atoms[:1]] + list(system.atoms[1:])
        return System(system.variables, atoms, system.clauses, system.origins)

    monkeypatch.setattr("polysa_jax.model.problem.lower", losing)


def session_solves(problem):
    return ps.Session(problem).solve()


@pytest.mark.parametrize("padding", [[], PADDING], ids=["exact", "floats"])
@pytest.mark.parametrize(
    "ask",
    [
        ps.solve,
        ps.optimize,
        ps.domains,
        session_solves,
        lambda problem: ps.sample(problem, 3),
        lambda problem: ps.solve_batch([problem]),
        lambda problem: ps.optimize([problem]),
    ],
)
def test_a_faulty_lowering_gives_no_answer(ask, padding, faulty_lowering):
    answer = ask(ps.Problem([x + y >= 4, x <= 1, padding], minimize=x))
    reason = answer.reasons[0] if isinstance(answer, ps.BatchResult) else answer.reason
    assert np.all(answer.status == "unknown") and "as written (the point violates constraint 1)" in reason


def test_a_faulty_lowering_gives_no_value(monkeypatch):
    def without_definitions(*arguments):
        system = lowering.lower(*arguments)
        clauses = [clause for clause, origin in zip(system.clauses, system.origins, strict=True) if origin >= 0]
        return System(system.variables, system.atoms, clauses, [origin for origin in system.origins if origin >= 0])

    monkeypatch.setattr("polysa_jax.model.problem.lower", without_definitions)
    for cost in (abs(x - 1) + abs(x + 1), ps.where(y > 2, 0, 1) + y):
        problem = ps.Problem([PADDING], [x, y], minimize=cost)
        assert "is another at its solution" in ps.optimize(problem).reason, cost
        assert ps.optimize([problem]).status.tolist() == ["unknown"]


def test_a_saved_solution_is_checked_as_written(faulty_lowering):
    document = {"format": "polysa-proof", "version": 1, "status": "sat", "solution": {"x": "0", "y": "0"}}
    with pytest.raises(ps.ProofError, match="violates constraint 1"):
        ps.check(ps.Problem([x + y >= 1]), document)


@pytest.mark.parametrize(
    ("xs", "ys", "keywords"),
    [
        ([0, 1, 1, 2], [0, 5, 3, 4], {}),
        ([0, 0, 1], [0, 5, 6], {}),
        ([0, 1, 1], [0, 5, 7], {"right": 9}),
        ([-1, 0, 0, 0, 1], [1, 2, 3, 2, 1], {"left": -4, "right": 8}),
        ([1], [3], {"left": 0}),
    ],
)
def test_a_table_with_jumps_has_numpys_values(xs, ys, keywords):
    term = np.interp(x, xs, ys, **keywords)
    for value in np.arange(-2, 2.5, 0.5):
        expected = np.interp(value, xs, ys, **keywords)
        for goal in ("minimize", "maximize"):
            assert ps.optimize(ps.Problem([x == value]), **{goal: term}).value == expected
        assert ps.solve(ps.Problem([x == value, term != expected])).status == "unsat"


def test_a_repeated_breakpoint_is_a_jump():
    amount = ps.real("amount", 0, 50)
    cost = ps.piecewise(amount, [0, 10, 10, 40], [0, 50, 30, 120])
    assert [ps.optimize(ps.Problem([amount >= least]), minimize=cost).value for least in (8, 12, 45)] == [30, 36, 135]
    best = ps.optimize(ps.Problem([amount <= 10]), maximize=cost)
    assert (best.status, best.value) == ("unattained", 50)
