"""Every query and method, driven into its time limit by a clock that moves only when it is read."""

import itertools
import types
from fractions import Fraction

import numpy as np
import pytest

import polysa_jax as ps
from polysa_jax.model import budget

METHODS = ("auto", "polysa", "hsa", "dpolysa", "dhsa")
GRACE = 60
"""Readings allowed past the deadline: a few for each step that notices it, and none for each problem of a batch."""

v = ps.reals("v", 12, -1, 1)
x, y = ps.real("x", 0, 4), ps.real("y", 0)
ROWS = np.random.default_rng(1).integers(-5, 6, (6, 12))
PROBLEMS = {
    "dense": ps.Problem([ROWS @ v <= 2], maximize=v.sum()),
    "choice": ps.Problem([x + y <= 6, (x <= 1) | (y <= 1), ps.sqrt(x - 0.5) != 1], maximize=[x + 2 * y, x]),
    "conflict": ps.Problem([x + v[0] <= 3, x <= 3, (x + v[0] >= 4) | (x >= 4), v[0] <= 9], maximize=x),
}
SINGLE = {
    "solve": ps.solve,
    "session": lambda problem, method, time_limit: ps.Session(problem, method, time_limit=time_limit).solve(),
    "optimize": lambda problem, method, time_limit: ps.optimize(problem, method=method, time_limit=time_limit),
    "domains": ps.domains,
    "union": lambda problem, method, time_limit: ps.domains(problem, method, time_limit=time_limit, union=True),
    "sample": lambda problem, method, time_limit: ps.sample(problem, 20, method, time_limit=time_limit),
    "explain": ps.explain,
    "trace": lambda problem, method, time_limit: ps.trace(problem, method, time_limit=time_limit)[-1],
    "vertices": lambda problem, _, time_limit: ps.vertices(problem, time_limit),
    "pareto": lambda problem, _, time_limit: (ps.pareto(problem, time_limit=time_limit) or [None])[-1],
}
CASES = [
    (query, method, name)
    for query in SINGLE
    for method in (METHODS[:1] if query in ("vertices", "pareto") else METHODS)
    for name in PROBLEMS
    if name != "dense" or (query not in ("vertices", "pareto", "union") and "hsa" not in method)
]


@pytest.fixture
def clock(monkeypatch):
    def monotonic():
        fake.now += 1
        return fake.now

    fake = types.SimpleNamespace(now=0, monotonic=monotonic)
    monkeypatch.setattr(budget, "time", fake)
    return fake


def at_each_stage(clock, run):
    """Return the result without a limit, and those with limits that fall before, in and near the end of the work."""
    run(10**9)  # waiting for the compiler reads the clock for as long as that takes
    clock.now = 0
    whole, readings = run(10**9), clock.now
    for limit in sorted({0, *(readings * share // 8 for share in (1, 4, 7))}):
        clock.now = 0
        cut = run(limit)
        assert clock.now <= limit + GRACE
        yield whole, cut, limit


@pytest.mark.slow
@pytest.mark.parametrize(("query", "method", "name"), CASES)
def test_one_problem(clock, query, method, name):
    for whole, cut, limit in at_each_stage(
        clock, lambda limit: SINGLE[query](PROBLEMS[name], method, time_limit=limit)
    ):
        if "time limit" not in (getattr(cut, "reason", None) or ""):
            assert limit and repr(getattr(cut, "status", None)) == repr(getattr(whole, "status", None))
            assert getattr(cut, "value", None) == getattr(whole, "value", None)
        elif query != "trace":
            assert str(cut.status) in ("unknown", str(getattr(whole, "status", None)))
        if query == "optimize" and cut.status == "optimal":
            assert cut.values == whole.values


def batch_of(kind):
    rng = np.random.default_rng(2)
    A, b = rng.integers(-5, 6, (150, 3, 3)), rng.integers(1, 9, (150, 3))
    if kind == "open":
        return ps.Batch.from_arrays(0, None, np.abs(A) + 1, b)
    return ps.Batch.from_arrays(-1, 1, A, b, strict=kind == "strict")


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS[:3])
@pytest.mark.parametrize("kind", ["closed", "strict", "open"])
@pytest.mark.parametrize("query", ["solve", "optimize", "domains"])
def test_a_batch(clock, query, kind, method):
    batch = batch_of(kind)
    run = {
        "solve": lambda limit: ps.solve_batch(batch, method, time_limit=limit, workers=1),
        "optimize": lambda limit: ps.optimize(batch, maximize=[1, 2, 3], method=method, time_limit=limit),
        "domains": lambda limit: ps.domains(batch, method, time_limit=limit),
    }[query]
    for whole, cut, limit in at_each_stage(clock, run):
        unknown = cut.status == ("unknown" if query == "optimize" else ps.Status.UNKNOWN)
        assert (unknown | (cut.status == whole.status)).all() and (limit or unknown.all())
        if query == "solve":
            assert all("time limit" in reason for reason in cut.reasons[unknown])
        elif query == "optimize":
            assert (
                np.allclose(cut.value[~unknown], whole.value[~unknown]) and not (cut.value > whole.value + 1e-6).any()
            )
            assert not unknown.any() or "time limit" in cut.reason
        else:
            proved = ~unknown & ~cut.inner
            assert np.allclose(cut.upper[proved], whole.upper[proved]) and not (cut.upper > whole.upper + 1e-6).any()
            assert proved.all() or "time limit" in cut.reason


def test_a_heuristic_batch_query_says_that_its_time_ran_out(clock):
    batch = ps.family("loose").batch(20)
    for _, cut, _ in at_each_stage(clock, lambda limit: ps.domains(batch, "polysa", time_limit=limit)):
        assert "time limit" in cut.reason


def test_the_expansion_of_a_nonlinear_disequation_stops(clock):
    terms = [(x + index) ** 30 for index in range(200)]
    problem = ps.Problem([ps.total(terms) != ps.total(terms[::-1])])
    for whole, cut, _ in at_each_stage(clock, lambda limit: ps.solve(problem, time_limit=limit)):
        assert whole.status == ps.Status.UNSAT and "time limit" in cut.reason
    assert clock.now > len(terms)


def test_a_limit_may_be_any_real_number():
    assert "0 s" in ps.solve(PROBLEMS["dense"], time_limit=Fraction(0)).reason


@pytest.fixture
def counting_clock(monkeypatch):
    """It moves by a microsecond at each reading."""
    readings = itertools.count()
    monkeypatch.setattr(budget, "time", types.SimpleNamespace(monotonic=lambda: next(readings) / 1e6))


def test_asking_for_more_samples_gives_no_fewer(counting_clock):
    problem = ps.Problem([ps.reals("w", 3, 0, 1).sum() <= 1, (x <= 1) | (x >= 3)])
    few, many = (ps.sample(problem, count, time_limit=3000 / 1e6) for count in (10**3, 10**6))
    assert len(few) == 1000 < len(many) and 0.25 < np.mean([one["x"] <= 1 for one in many]) < 0.75


def test_a_stopped_enumeration_keeps_the_vertices_that_it_has_proved(counting_clock):
    w = ps.reals("w", 15, 0, 1)
    problem = ps.Problem([w[:3].sum() <= 2.5, w[3:].sum() <= 1.5])
    whole = set(ps.vertices(problem).exact_points)
    stopped = [ps.vertices(problem, time_limit=readings / 1e6) for readings in range(0, 400, 10)]
    assert all(set(found.exact_points) <= whole for found in stopped) and stopped[-1].status == "polytope"
    assert any(found.status == "unknown" and found.exact_points for found in stopped)
    pieces = ps.vertices(ps.Problem([(x <= 1) | (x >= 3)]), max_polytopes=1)
    assert pieces.status == "unknown" and set(pieces.exact_points) == {(0,), (1,)}
