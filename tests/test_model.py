import collections
import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polysa_jax as ps
from polysa_jax.model.numbers import exact, number_text, parse_number, to_fraction

x, y = ps.real("x", -10, 10), ps.real("y")
v = ps.reals("v", 3, 0, 1)
SAT, UNSAT, UNKNOWN = ps.Status.SAT, ps.Status.UNSAT, ps.Status.UNKNOWN
METHODS = ["auto", "polysa", "hsa", "dpolysa", "dhsa"]


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_a_float_means_its_shortest_decimal(value):
    assert to_fraction(exact(value)) == Fraction(repr(value)) == to_fraction(parse_number(repr(value)))


@given(st.fractions())
def test_printed_numbers_read_back(value):
    assert to_fraction(parse_number(number_text(value))) == value


def test_decimals_add_up_and_float32_is_widened():
    assert ps.solve(ps.Problem([x == 1.1, y == 2.2, x + y == 3.3])).status == SAT
    assert ps.solve(ps.Problem([x == np.float32(0.1)])).solution["x"] == Fraction("0.10000000149011612")


@pytest.mark.parametrize(
    "mistake",
    [lambda: 0 <= x <= 1, lambda: (x <= 1) or (y >= 2), lambda: not (x <= 1), lambda: x <= 1 | y, lambda: 0 <= v <= 1],
)
def test_python_cannot_drop_a_constraint(mistake):
    with pytest.raises(TypeError, match=r"&"):
        mistake()


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: x <= math.nan, "NaN"),
        (lambda: x != [1, 2], "expected a number"),
        (lambda: x == [1, 1], "expected a number"),
        (lambda: (x <= 1) != 3, "expected a constraint"),
        (lambda: ps.real("z", math.nan), "lower bound of z"),
        (lambda: x * y <= 1, r"x\*y <= 1 is non-linear"),
        (lambda: ps.solve(ps.Problem([~(x * y != 1)])), "non-linear equality"),
        (lambda: np.ones((2, 4)) @ v, r"shape \(2, 4\)"),
        (lambda: np.ones((2, 3)) @ v <= [1, 2, 3], r"shape \(2,\) and \(3,\)"),
        (lambda: np.array([[1, 1, 1], [1, np.nan, 1]]) @ v, "index 1.*NaN"),
        (lambda: ps.Problem([x + 1]), "expected a constraint"),
        (lambda: ps.Problem([x <= 1, ps.real("x") >= 0]), "share a name"),
        (lambda: ps.Problem([x <= 1])["z"], "unknown variable 'z'"),
        (lambda: ps.solve(ps.Problem(), method="simplex"), "unknown method"),
        (lambda: ps.solve(ps.Problem(), restarts=0), "restarts"),
        (lambda: ps.solve(ps.Problem(), time_limit=math.nan), "time_limit"),
        (lambda: ps.solve(ps.Problem(), device="abacus"), "no device"),
        (lambda: ps.solve("model.mps"), "ps.read"),
        (lambda: ps.optimize(ps.Problem([x <= 1])), "no objective"),
        (lambda: ps.solve(ps.Problem([x <= y]), "hsa"), "y is unbounded above"),
        (lambda: ps.Batch.from_arrays(A=[[[1, np.nan]]], b=[[1]]), r"A\[0, 0, 1\] is NaN"),
        (lambda: ps.Batch.from_arrays(A=np.ones((2, 3, 4)), b=np.ones((2, 4))), r"b has shape \(2, 4\)"),
        (lambda: ps.Batch.from_arrays(lower=[0, 0], A=np.ones((2, 3, 4)), b=np.ones((2, 3))), "lower has shape"),
        (lambda: ps.Batch.from_arrays(A=[[[2**53 + 1]]], b=[[1]]), "too large"),
        (lambda: ps.Batch.from_arrays(A=[[[1, 2], [3]]], b=[[1, 1]]), "ragged"),
        (lambda: ps.Batch.from_arrays(D=np.ones((1, 1, 1))), "together"),
        (lambda: ps.family("15,10"), "n,k,q,d"),
    ],
)
def test_errors_name_the_cause(mistake, message):
    with pytest.raises(ps.InputError, match=message):
        mistake()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("constraints", "status"),
    [
        ([], SAT),
        ([False], UNSAT),
        ([0 * x <= 0], SAT),
        ([0 * x < 0], UNSAT),
        ([0 * x <= -1], UNSAT),
        ([ps.any_of([]), x <= 1], UNSAT),
        ([ps.real("fixed", 2, 2) + x == 3], SAT),
        ([ps.real("empty", 1, 0) <= 5], UNSAT),
        ([ps.real("empty", "1.00000000000000000001", 1) <= 5], UNSAT),
        ([y >= x, y <= 2 * x - 9], SAT),
        ([y >= x, y <= x - 1], UNSAT),
        ([x * 10**400 >= 9 * 10**400, x <= 8], UNSAT),
        ([x * Fraction(1, 10**400) > 0, x <= 1], SAT),
    ],
)
def test_edge_cases(method, constraints, status):
    assert ps.solve(ps.Problem(constraints), method).status == status


def test_vectors_and_names():
    result = ps.solve(ps.Problem({"cap": np.array([[1, 1, 1], [1, 0, 0]]) @ v <= [2, 0.5], "need": v.sum() >= 2.5}))
    assert [one.name for one in result.conflict] == ["cap[0]", "need"]
    assert ps.solve(ps.Problem([2 * v == [1, 2, 0]])).solution[v] == [Fraction(1, 2), 1, 0]


def test_constraints_compare_as_truth_values():
    assert ps.solve(ps.Problem([(x >= 1) == (y >= 1), x == 5, y <= 2])).solution[y] >= 1
    assert ps.solve(ps.Problem([(x >= 1) != (y >= 1), x == 5, y >= 2])).status == UNSAT


def test_results_say_which_atom_holds():
    problem = ps.Problem([x >= 2, (x <= 1) | (x > 11) | ((x >= 3) & (y == x)), ps.implies(x >= 0, y >= 9)])
    assert ps.solve(problem).atoms == (0, 2, 1)


@pytest.mark.parametrize(
    ("constraints", "status"),
    [
        ([x * y - y**3 != 4], SAT),
        ([ps.log(x - 9.9999) != 1], SAT),
        ([ps.sqrt(x) != 1, x <= 0], SAT),
        ([ps.cbrt(x) != -2, x == -8], UNSAT),
        ([ps.sqrt(x) != 1, x < 0], UNSAT),
        ([1 / x != 3, x == 0], UNSAT),
        ([x * y - y * x != 0], UNSAT),
        ([(x + y) ** 2 != 4, x + y <= 2, x + y >= 2], UNSAT),
        ([ps.exp(x) != 1, x == 1e-300], SAT),
        ([(x * x != 4) | (y > 0), x == 2, y <= 0], UNSAT),
        ([ps.sin(x) ** 2 + ps.cos(x) ** 2 != 1], UNKNOWN),
        ([ps.sqrt(x) ** 2 != x, x >= 2], UNKNOWN),
    ],
)
def test_nonlinear_disequations(constraints, status):
    result = ps.solve(ps.Problem(constraints))
    assert result.status == status
    assert "non-linear" in result.reason if status == UNKNOWN else ps.check(result.problem, result.proof())


def test_nonlinear_disequations_on_the_clause_learning_route():
    from polysa_jax.exact.boolean import solve
    from polysa_jax.model.budget import Budget

    for last, status in ((3, SAT), (-2, UNSAT)):
        system = ps.Problem([(x == 2) | (x == last), x * x != 4]).system
        assert solve(system, Budget()).checked(system, Budget()).status == status


def test_shared_subformulas_stay_small_at_any_depth():
    formula = x >= 0
    for level in range(3000):
        formula = (formula & (y >= level)) | (formula & (y <= -level))
    problem = ps.Problem([formula])
    assert len(problem.system.clauses) < 10 * 3000
    assert len(repr(problem)) < 1000


@pytest.mark.parametrize("variant", ["plain", "subdomains", "impossible", "nonlinear"])
def test_a_problem_depends_on_seed_and_index_alone(variant):
    family = ps.Family(5, 3, 2, 100, 2, 0.2, variant)
    assert repr(family.batch(3000, seed=4)[2900]) == repr(family.problem(2900, seed=4)) != repr(family.problem(2900))


def test_families_follow_their_definition():
    batch = ps.family("edge").batch(500, seed=1)
    values, counts = np.unique(batch.A, return_counts=True)
    assert values.tolist() == [*range(-10, 0), *range(1, 11)] and counts.max() < 1.1 * counts.min()
    u = batch.b / (1000 * np.linalg.norm(batch.A, axis=3)) + 0.5
    assert u.min() == pytest.approx(-0.5, abs=0.01) and u.max() == pytest.approx(0.5, abs=0.01)
    assert -2000 <= batch.e.min() < -1990 and 1990 < batch.e.max() < 2000
    impossible = ps.Family(4, 3, t=5, variant="impossible").batch(50)
    assert ((impossible.b < -1000 * np.abs(impossible.A).sum(3)).sum(2) == 4).all()


def test_the_generator_is_stable():
    """Stored sweeps rebuild their rows with it."""
    batch = ps.Family(3, 1, 1).batch(1, seed=7, start=5)
    assert [*batch.A.ravel(), *batch.b.ravel(), *batch.D.ravel(), *batch.e.ravel()] == [1, 2, -10, 5077, 2, -8, 1, 1230]


def test_no_argument_swallows_a_constraint():
    u, p = ps.real("u"), ps.boolean("p")
    low, high = u <= 1, u >= 2
    calls = [
        lambda: ps.Problem(low, high),
        lambda: ps.Problem([low], [u, high]),
        lambda: ps.Problem(low, variables=high),
        lambda: ps.Problem({"low": low}, {"high": high}),
        lambda: ps.Problem(low, ps.Constraint(high)),
        lambda: ps.Problem(low, ps.reals("w", 2) >= 2),
        lambda: ps.Problem(~p, p),
        lambda: ps.Problem({low: high}),
        lambda: ps.Problem(low, objectives=[high]),
        lambda: ps.Constraint(low, high),
        lambda: ps.Constraint(low, "low", [high]),
        lambda: ps.Session().add(low, high),
        lambda: ps.Session().add(low, [high]),
    ]
    for call in calls:
        with pytest.raises(ps.InputError, match="is a constraint, but stands in the place of"):
            call()
    for call in (lambda: ps.boolean("q", high), lambda: ps.Problem(low, minimize=high), lambda: low == [high]):
        with pytest.raises(ps.InputError):
            call()
    assert ps.Problem([low], [p]).names == ps.Problem(low, variables=p).names == ("p", "u")


def test_long_integers_beside_floats_keep_their_digits():
    import pandas as pd

    long, w = 2**53 + 1, ps.reals("w", 2)
    frame = pd.DataFrame({"a": [long, 1], "b": [0.5, 0.5]})
    sums = [w @ [long, 0.5], [long, 0.5] @ w, (w @ [[long], [0.5]])[0], w @ (np.int64(long), 0.5)]
    sums += [w.__rmatmul__(frame)[0], (w @ frame)[0] - w[1] / 2, (w * collections.deque([long, 0.5])).sum()]
    assert {repr(one) for one in sums} == {f"{long}*w[0] + 0.5*w[1]"}
    for arrays in (
        {"A": [[[long, 0.5]]], "b": [[1]]},
        {"A": np.ones((2, 2, 1)), "b": frame},
        {"A": [[[1, 1]]], "b": [[1]], "upper": [np.int64(long), np.inf]},
        {"A": [np.array([[long]]), np.array([[0.5]])], "b": [[1], [1]]},
    ):
        with pytest.raises(ps.InputError, match="integer too large"):
            ps.Batch.from_arrays(**arrays)
    assert ps.Batch.from_arrays(A=[[[10**18, 0.5, 1e30]]], b=[[np.inf]]).A[0, 0, 0, 0] == 1e18
    with pytest.raises(ps.InputError, match="masked"):
        w @ np.ma.array([1, 2], mask=[False, True])
    with pytest.raises(ps.InputError, match="ragged"):
        [[1, 2], [3]] @ w
