import jax
import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from oracles import atoms, our_formula, our_variables, satisfiable, solves, theirs

import polysa_jax as ps
from polysa_jax.exact.simplex import Simplex
from polysa_jax.model.budget import Budget

x, y = ps.real("x", 0, 10), ps.real("y", 0, 10)


class AnswersAsAFreshSolve(RuleBasedStateMachine):
    method, bounds = "auto", ((0, 3), (None, None), (0, None))

    def __init__(self):
        super().__init__()
        self.variables = our_variables(self.bounds)
        self.session = ps.Session(ps.Problem([], self.variables), self.method)
        self.held, self.pushed = {}, []

    @rule(formula=atoms(3) | atoms(3) | st.tuples(st.just("or"), st.lists(atoms(3), min_size=2, max_size=2)))
    def add(self, formula):
        if len(self.held) < 4 or self.method == "auto":
            self.held[self.session.add(our_formula(formula, self.variables))] = formula

    @precondition(lambda self: self.held)
    @rule(position=st.integers(0, 99))
    def remove(self, position):
        handle = list(self.held)[position % len(self.held)]
        self.session.remove(handle)
        del self.held[handle]

    @rule()
    def push(self):
        self.session.push()
        self.pushed.append(dict(self.held))

    @precondition(lambda self: self.pushed)
    @rule()
    def pop(self):
        self.session.pop()
        self.held = self.pushed.pop()

    @invariant()
    def agrees(self):
        spec, result = (self.bounds, list(self.held.values())), self.session.solve()
        assert result.status == (ps.Status.SAT if satisfiable(*theirs(spec)[1]) else ps.Status.UNSAT)
        assert result.solution is None or solves(spec, result.solution)
        assert ps.check(result.problem, result.proof()) == str(result.status)


class WithDhsa(AnswersAsAFreshSolve):
    method, bounds = "dhsa", ((0, 3), (-2, 2), (0, 1))


TestAuto, TestDhsa = AnswersAsAFreshSolve.TestCase, WithDhsa.TestCase
TestAuto.settings = TestDhsa.settings = settings(max_examples=settings().max_examples // 3, stateful_step_count=25)


def test_a_dense_session_follows_adds_and_removes_without_compiling():
    rng, v = np.random.default_rng(0), ps.reals("v", 15, -1000, 1000)
    rows = [rng.integers(-10, 11, 15) @ v <= int(rng.integers(-3000, 3000)) for _ in range(150)]
    session = ps.Session(ps.Problem(rows[:26]))
    session.solve()
    answers = []
    with jax.no_tracing(True):
        for row in rows[26:]:
            session.add(row)
            answers.append(result := session.solve())
            if result.status == ps.Status.UNSAT:
                session.remove(result.conflict[0])
            elif len(session.handles) > 45:
                session.remove(session.handles[0])
    assert {ps.check(result.problem, result.proof()) for result in answers} == {"sat", "unsat"}


@pytest.mark.parametrize("method", ["auto", "polysa", "hsa"])
def test_removing_the_culprit_recovers(method):
    session = ps.Session(ps.Problem([x + y <= 4, x + y >= 4]), method)
    assert session.solve().status == ps.Status.SAT
    handle = session.add(x + y != 4, name="apart")
    assert "apart" in [one.name for one in session.solve().conflict]
    session.remove(handle)
    assert session.solve().solution[x + y] == 4


def test_polysa_cuts_its_kept_points(monkeypatch):
    v = ps.reals("v", 14, 0, 1)
    session = ps.Session(ps.Problem([v.sum() <= 9]), "polysa")
    session.solve()
    monkeypatch.setattr("polysa_jax.queries.session.solve_with", lambda *_: pytest.fail("solved from the start"))
    session.add(v[0] >= 0.99)
    session.solve()
    with jax.no_tracing(True):
        session.add(v[1] >= 0.99)
        assert min(session.solve().solution[v[:2]]) >= 0.99


def test_a_removed_constraint_takes_its_variables_along():
    session = ps.Session(ps.Problem([x >= 1]))
    with session.scope():
        session.add(ps.real("impossible", 1, 0) <= x)
        assert session.solve().status == ps.Status.UNSAT
    assert list(session.solve().solution) == ["x"]


def test_mistakes_leave_the_session_as_it_was():
    session = ps.Session(ps.Problem([x >= 1]))
    session.remove(handle := session.add(x <= 0))
    for mistake in (session.pop, lambda: session.remove(handle), lambda: session.add(ps.real("x") <= -1)):
        with pytest.raises(ps.InputError):
            mistake()
    assert session.solve().status == ps.Status.SAT


def test_an_exact_simplex_can_go_on_after_a_limit():
    x, y = ps.real("x", 0, 1), ps.real("y", 0, 1)
    system = ps.Problem([x + y >= 5]).system
    simplex = Simplex(system.variables, Budget())
    assert simplex.assume(simplex.prepare(0, system.row(0))) is None
    simplex.budget = Budget(0)
    with pytest.raises(ps.LimitReached):
        simplex.check()
    simplex.budget = Budget()
    assert simplex.check() is not None
