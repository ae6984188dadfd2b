"""One problem's optimum over disjunctions: each route on its own against Z3, and models as people write them."""

import contextlib
import functools
import itertools
import threading
from fractions import Fraction
from unittest import mock

import numpy as np
import oracles
import pytest
from hard_trees import is_satisfiable
from hypothesis import given
from hypothesis import strategies as st
from support import CORPUS, ROOT, answer, assert_proved, corpus_cases, expected, polysa

import polysa_jax as ps
from experiments import big_m, model_kinds
from polysa_jax.exact import linear_search, optimum
from polysa_jax.exact.turns import InterleavedSearch, take_turns
from polysa_jax.model import signs
from polysa_jax.model.budget import Budget, LimitReached
from polysa_jax.model.numbers import ONE, exact
from polysa_jax.model.system import Row
from polysa_jax.native import tree
from polysa_jax.presolve.capacity import capacity_bound
from polysa_jax.presolve.hulls import hull_rows
from polysa_jax.presolve.relaxation import relaxation_of
from polysa_jax.proof.refutations import check_refutation
from polysa_jax.proving import bounds as proved_bounds
from polysa_jax.proving import trees
from polysa_jax.proving.bounds import prove_bound
from polysa_jax.solvers import alternatives, best_first, cutting_planes, disjunctive, schedules

MODELS = ROOT / "experiments" / "models"
ROUTES = {
    "bounding": (disjunctive.DisjunctiveOptimizer, "by_bounding"),
    "learning": (linear_search, "by_learning"),
    "grid": (schedules, "by_grid"),
}
BOUNDING = "bounding", "bounding with cuts", "bounding in rationals"
COSTS = st.lists(oracles.NUMBERS, min_size=3, max_size=3)


def every_cut(problem, _cutoff, *rest):
    """Return the cutting planes whether or not they pay, since no gap is left below this cutoff."""
    return cutting_planes.cuts_for(problem, -np.inf, *rest)


@contextlib.contextmanager
def only(route):
    """No other route runs. This yields the calls of the last resort.

    Bounding comes in three forms: as it is, with cutting planes at once, and with every node solved in rationals.
    """
    plain, resorts = optimum.Optimizer.by_regions, []

    def last_resort(self, terms):
        resorts.extend([terms] * isinstance(self, disjunctive.DisjunctiveOptimizer))
        return plain(self, terms)

    kept, _, form = route.partition(" ")
    routes = disjunctive.DisjunctiveOptimizer.routes

    def offered(self, begun, has_grid):
        learning = InterleavedSearch(
            functools.partial(linear_search.by_learning, self.system, begun.incumbent, self.seed)
        )
        return [learning] if kept == "learning" else routes(self, begun, has_grid)

    patches = [
        *((*ROUTES[other], lambda *_: None) for other in ROUTES if other != kept),
        (disjunctive.DisjunctiveOptimizer, "ends_by_trees", lambda *_: False),
        (disjunctive.DisjunctiveOptimizer, "routes", offered),
        (disjunctive.DisjunctiveOptimizer, "begin", lambda *_: None),
        (optimum.Optimizer, "by_regions", last_resort),
        (trees.TreeProof, "is_small", lambda _, work: form != "with cuts" and work == cutting_planes.WORK_BEFORE_CUTS),
        *[
            (disjunctive, "WORK_BEFORE_CUTS", 0),
            (disjunctive, "cuts_for", every_cut),
            (proved_bounds, "cuts_for", every_cut),
        ]
        * (form == "with cuts"),
        *[(disjunctive, "uses_kernel", lambda _: False)] * (form == "in rationals"),
    ]
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield resorts


def assert_optimum(spec, costs):
    variables, problem = oracles.our_variables(spec[0]), oracles.ours(spec)
    best = ps.optimize(problem, minimize=sum(cost * one for cost, one in zip(costs, variables, strict=True)))
    oracles.assert_infimum(spec, costs, best.status, best.value)
    assert best.bound == best.value and (best.solution is None or oracles.solves(spec, best.solution))
    assert_proved(problem, best)
    return best


def alternatives_of(n):
    """Draw clauses of conjunctions, so that a problem nearly always has a choice."""
    conjunction = st.tuples(st.just("and"), st.lists(oracles.atoms(n), min_size=1, max_size=3))
    return st.lists(st.tuples(st.just("or"), st.lists(conjunction, min_size=2, max_size=4)), min_size=1, max_size=3)


@pytest.mark.parametrize("route", [*BOUNDING, "learning"])
@given(spec=oracles.specs(nested=True, n=3, most=2), choices=alternatives_of(3), costs=COSTS)
def test_a_route_agrees_with_z3(route, spec, choices, costs):
    with only(route):
        assert_optimum((spec[0], spec[1] + choices), costs)


@pytest.mark.parametrize("route", BOUNDING)
@given(data=st.data(), choices=alternatives_of(3), costs=COSTS)
def test_bounding_agrees_with_z3_on_integers(route, data, choices, costs):
    bounds, formulas = data.draw(oracles.specs(boxed=True, nested=True, n=3, most=2))
    spec = [(*bounds[0], "integer"), (*bounds[1], "integer"), bounds[2]], formulas + choices
    variables, (theirs, facts) = oracles.our_variables(spec[0]), oracles.theirs(spec)
    with only(route):
        best = ps.optimize(oracles.ours(spec), minimize=np.dot(costs, variables), time_limit=60)
        assert_proved(oracles.ours(spec), best)
    goal = sum(oracles.z3_number(cost) * one for cost, one in zip(costs, theirs, strict=True))
    assert is_satisfiable(*facts) == (best.status in ("optimal", "unattained")) and best.status != "unknown"
    if best.value is not None:
        assert not is_satisfiable(*facts, goal < str(best.value))
        assert is_satisfiable(*facts, goal < str(best.value + Fraction(1, 10**30)))
        assert is_satisfiable(*facts, goal == str(best.value)) == (best.status == "optimal")


@given(data=st.data(), costs=COSTS)
def test_flags_that_imply_rows_agree_with_z3(data, costs):
    """The last two variables only ever meet 0, and the objective may count with the first of those."""
    flag = st.tuples(st.sampled_from([(0, 0, 1, 0), (0, 0, 0, 2)]), st.sampled_from(["<=", ">"]), st.just(0))
    row = oracles.atoms(2).map(lambda atom: ((*atom[0], 0, 0), *atom[1:]))
    clauses = data.draw(st.lists(st.tuples(st.just("or"), st.lists(flag | row, min_size=2, max_size=2)), max_size=6))
    with only("bounding"):
        assert_optimum(([(-2, 2), (0, 3), (0, 1), (0, 1)], clauses), [*costs, 0])


@given(spec=oracles.specs(3, boxed=True, n=2, relations=("<=", ">=", "="), most=3), costs=COSTS)
def test_bounding_agrees_with_the_vertices_of_every_selection(spec, costs):
    selections = itertools.product(*(atoms for _, atoms in spec[1]))
    vertices = [oracles.brute_force_vertices((spec[0], [("or", [one]) for one in atoms])) for atoms in selections]
    values = [np.dot(list(map(oracles.rational, costs[:2])), point) for point in set().union(*vertices)]
    with only("bounding") as resorts:
        best = assert_optimum(spec, costs[:2])
    assert best.value == min(values, default=None) and not (values and resorts and any(map(any, resorts)))


DIFFERENCES = st.sampled_from([(1, -1, 0), (0, 2, -2), (-1, 0, 1), (1, 0, 0), (0, -1, 0), (0, 0, 3)])


@pytest.mark.parametrize("route", ["grid", "learning", "bounding"])
@given(data=st.data(), relations=st.sampled_from([("<=", ">=", "="), tuple(oracles.RELATIONS)]), costs=DIFFERENCES)
def test_differences_agree_with_z3(route, data, relations, costs):
    atom = st.tuples(DIFFERENCES, st.sampled_from(relations), oracles.NUMBERS)
    both = st.tuples(st.just("and"), st.lists(atom, min_size=1, max_size=2))
    clauses = st.lists(st.tuples(st.just("or"), st.lists(both, min_size=1, max_size=3)), min_size=2, max_size=6)
    with only(route):
        assert_optimum((data.draw(oracles.specs(n=3, most=0))[0], data.draw(clauses)), costs)


@given(data=st.data(), n=st.sampled_from([2, 3]))
def test_a_hull_cuts_off_no_solution(data, n):
    spec, choices = data.draw(oracles.specs(boxed=True, n=n, most=0)), data.draw(alternatives_of(n))
    system, (variables, facts) = oracles.ours((spec[0], choices)).system, oracles.theirs((spec[0], choices))
    for clause in relaxation_of(system).clauses:
        if all(column < n for rows in clause for row in rows for column, _ in row.terms):
            for terms, bound, _ in hull_rows(clause, system.variables):
                side = sum(oracles.z3_number(value) * variables[column] for column, value in terms)
                assert not oracles.satisfiable(*facts, side > oracles.z3_number(bound))


@given(data=st.data(), axes=st.sampled_from([1, 2]), count=st.integers(2, 4))
def test_no_packing_is_lower_than_its_capacity_bound(data, axes, count):
    """Variable 0 is the height. Some pairs may overlap, and each shape has its own margins."""
    n, lengths = 1 + axes * count, st.sampled_from([0, 1, 1, 2, 3, 0.5])
    unit, sizes = np.eye(n, dtype=int), data.draw(st.lists(lengths, min_size=n, max_size=n))

    def before(first, second, margin=0):
        return (unit[first] - unit[second]).tolist(), "<=", -sizes[first] - margin

    bounds = [(0, None), *((data.draw(lengths), None if at < count else 3) for at in range(n - 1))]
    formulas = [before(at, 0, data.draw(lengths)) for at in range(1, count + 1)]
    for i, j in itertools.combinations(range(1, count + 1), 2):
        pairs = [(i + shift, j + shift) for shift in range(0, n - 1, count)]
        formulas += [("or", [before(*pair[::way]) for pair in pairs for way in (1, -1)])] * (data.draw(lengths) > 0)
    system, (variables, facts) = oracles.ours((bounds, formulas)).system, oracles.theirs((bounds, formulas))
    problem = alternatives.Alternatives(system.variables, relaxation_of(system).clauses, ((0, ONE),))
    if found := capacity_bound(problem.always(), problem.open_clauses, problem.terms):
        assert not oracles.satisfiable(*facts, variables[0] < oracles.z3_number(found.bound))
        lower = system.with_rows([Row(problem.terms, found.bound, signs.LT)])
        prove_bound(lower, optimum.BoundedBy.CAPACITY, [ONE] * n, (steps := []).append, Budget())
        check_refutation(lower, steps)


def test_a_full_machine_and_a_full_strip_need_no_search_through_every_order():
    shop = model_kinds.job_shop([[(1 + job, 1), (0, 3 + job), (20 + job, 2)] for job in range(16)])
    assert ps.optimize(shop, time_limit=600).value == 1 + sum(range(3, 19)) + 2
    x, y, height = ps.reals("x", 18, 0, 4), ps.reals("y", 18, 0), ps.real("height")
    apart = [
        (x[i] + 2 <= x[j]) | (x[j] + 2 <= x[i]) | (y[i] + 1 <= y[j]) | (y[j] + 1 <= y[i])
        for i, j in itertools.combinations(range(18), 2)
    ]
    assert ps.optimize(ps.Problem([y + 1 <= height, *apart]), minimize=height, time_limit=600).value == 6


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("pieces", [2, 3, 6])
def test_a_conjunction_is_one_alternative_and_a_concave_cost_gets_its_chord(pieces, saved, tmp_path):
    q, cost = ps.real("q", 0, pieces), ps.real("cost", 0, 99)
    heights = np.cumsum([0, *range(pieces, 0, -1)]).tolist()
    lines = [(q >= at) & (q <= at + 1) & (cost == heights[at] + (pieces - at) * (q - at)) for at in range(pieces)]
    ps.write(problem := ps.Problem([ps.any_of(lines)], [q, cost]), tmp_path / "cost.csp")
    system = (ps.read(tmp_path / "cost.csp") if saved else problem).system
    (clause,) = relaxation_of(system).clauses
    assert list(map(len, clause)) == [3] * pieces
    sides = [dict(row.terms) for row in hull_rows(clause, system.variables) if row.bound == 0]
    assert any(side[1] < 0 and -side[0] / side[1] == Fraction(heights[-1], pieces) for side in sides)


@pytest.mark.parametrize("row", expected(MODELS), ids=lambda row: row["file"])
def test_models_as_people_write_them(row):
    found = answer("optimize", MODELS / row["file"])
    assert found["status"] == "optimal" and float(Fraction(found["value"])) == pytest.approx(float(row["minimum"]))


@pytest.mark.parametrize("route", [*BOUNDING, "learning"])
@given(
    sets=st.lists(st.sets(st.integers(0, 5), min_size=2), max_size=6),
    costs=st.lists(oracles.NUMBERS, min_size=6, max_size=6),
)
def test_a_cover_by_booleans_agrees_with_enumeration(route, sets, costs):
    picks = [ps.boolean(f"pick{item}") for item in range(6)]
    problem = ps.Problem([ps.any_of(picks[item] for item in one) for one in sets], picks)
    covers = [
        bits for bits in itertools.product((0, 1), repeat=6) if all(any(bits[item] for item in one) for one in sets)
    ]
    with only(route):
        best = ps.optimize(problem, minimize=ps.total(cost * pick for cost, pick in zip(costs, picks, strict=True)))
    assert best.value == min(np.dot(list(map(oracles.rational, costs)), bits) for bits in covers)


def test_a_path_that_may_not_touch_its_obstacles_has_the_same_infimum():
    lines = (MODELS / "path_20.csp").read_text("utf-8").splitlines()
    strict = "\n".join(line.replace("<=", "<") if " or " in line else line for line in lines)
    best = ps.optimize(ps.parse(strict, "csp"), time_limit=600)
    assert (best.status, best.value) == ("unattained", Fraction(901, 350))


def knapsack(items):
    rng, picks = np.random.default_rng(0), [ps.boolean(f"pick{item}") for item in range(items)]
    weights = 2 * rng.integers(5, 30, items)
    values = 10 * weights + rng.integers(0, 3, items)
    subsets = np.array(list(itertools.product((0, 1), repeat=items)))
    problem = ps.Problem([ps.total(weights * picks) <= 201], maximize=ps.total(values * picks) + 7)
    return problem, (subsets @ values)[subsets @ weights <= 201].max() + 7


def shorten_rounds(patch):
    """The kernel stops early in each round of the best-first search, so that a small problem takes many rounds."""
    search = tree.search

    def brief(*arguments, **options):
        if options.get("subtrees"):
            arguments = (*arguments[:-1], arguments[-1] // 8)
        return search(*arguments, **options)

    patch.setattr(tree, "search", brief)


def test_a_stopped_search_has_a_solution_a_bound_and_a_gap(monkeypatch, tmp_path, capsys):
    (problem, most), one_round = knapsack(14), best_first.BestFirst.advance
    shorten_rounds(monkeypatch)

    def running_out(self):
        one_round(self)
        if self.incumbent.point is not None and self.incumbent.bound is not None:
            monkeypatch.setattr(Budget, "expired", True)

    with only("bounding"):
        assert ps.optimize(problem, progress=True).value == most
        assert "best" in (shown := capsys.readouterr().err) and "gap" in shown
        monkeypatch.setattr(best_first.BestFirst, "advance", running_out)
        best = ps.optimize(problem, time_limit=99)
        monkeypatch.setattr(Budget, "expired", False)
        ps.write(problem, tmp_path / "knapsack.csp")
        printed = polysa("optimize", tmp_path / "knapsack.csp", "--time-limit", 99).stdout
    assert best.status == "unknown" and "time limit" in best.reason and best.solution is not None
    assert best.value <= most <= best.bound and best.gap == best.bound - best.value > 0
    assert "bound" in repr(best) and "\nbound: " in printed and "\ngap: " in printed


def test_what_a_false_solution_cut_off_is_searched_again(monkeypatch):
    (problem, most), search = knapsack(12), tree.search

    def lying(*arguments, subtrees, goal, **options):
        too_good = (
            subtrees if goal == tree.OptimumGoal.CANDIDATES else subtrees._replace(cutoff=-2.0 * most, tie=-2.0 * most)
        )
        return search(*arguments, subtrees=too_good, goal=goal, **options)

    monkeypatch.setattr(tree, "search", lying)
    with only("bounding") as resorts:
        assert ps.optimize(problem).value == most and not resorts


@pytest.mark.parametrize("options", [{"check": "host"}, {"backend": "xla"}])
def test_one_problem_can_do_without_the_kernels_tree(monkeypatch, options):
    problem, most = knapsack(10)
    monkeypatch.delattr(tree, "search")
    with only("bounding") as resorts:
        assert ps.optimize(problem, **options).value == most and not resorts


def awkward_models():
    """Return the models that floats see differently, each with its status and its value."""
    x, y, k = ps.real("x", -2, Fraction(1, 3)), ps.real("y", 0, 9), ps.integer("k", -2, 0.5)
    a, c, b = ps.integer("a", -1e15, 1e15), ps.integer("c", -1e15, 1e15), ps.integer("b", -1e15, -2)
    far = [(b - c <= -1) | ((a <= 0) & (b - c <= 2)), ((2 * a - c < 0) & (b - c < -2)) | (-2 * a - b < 2)]
    return {
        "a false solution without costs": ([(x >= 0.33333333333333337) | (y >= 5)], 0 * x, "optimal", 0),
        "a fractional bound on an integer": ([y - 1 > x, x + k <= 9], x - k, "optimal", -2),
        "an alternative that never holds": ([(0 * y >= 1) | (y > 2)], y, "unattained", 2),
        "no alternative that can hold": ([(0 * y >= 1) | (0 * y >= 2), (y <= 1) | (y >= 2)], y, "infeasible", None),
        "integers past the floats": (far, -c, "optimal", -(10**15)),
    }


@pytest.mark.parametrize("route", BOUNDING)
@pytest.mark.parametrize("name", awkward_models())
def test_what_floats_see_differently_is_finished_exactly(name, route):
    constraints, cost, status, value = awkward_models()[name]
    with only(route):
        best = ps.optimize(ps.Problem(constraints), minimize=cost, time_limit=60)
        assert_proved(ps.Problem(constraints, minimize=cost), best)
    assert (best.status, best.value) == (status, value)


def lot_sizing(periods):
    """Return a problem and its least cost, by dynamic programming over the periods that produce."""
    demand = np.random.default_rng(0).integers(10, 60, periods).tolist()
    least = [0]
    for end in range(1, periods + 1):
        held = (sum(wait * one for wait, one in enumerate(demand[start:end])) for start in range(end))
        least.append(min(before + 120 + cost for before, cost in zip(least, held, strict=True)))
    return model_kinds.lot_sizing(np.random.default_rng(0), periods), least[-1]


@pytest.mark.parametrize("periods", [8, 30])
def test_lot_sizing_agrees_with_dynamic_programming(periods):
    problem, least = lot_sizing(periods)
    with only("bounding with cuts"):
        assert_proved(problem, best := ps.optimize(problem, time_limit=300))
    assert best.value == least


@given(data=st.data(), costs=COSTS)
def test_a_cut_removes_no_solution(data, costs):
    bounds, rows = data.draw(oracles.specs(boxed=True, n=3, relations=("<=", ">="), most=3))
    marks = data.draw(st.lists(st.sampled_from([(), ("integer",)]), min_size=3, max_size=3))
    closed = st.tuples(st.just("or"), st.lists(oracles.atoms(3, ("<=", "=")), min_size=2, max_size=3))
    spec = (
        [ends + mark for ends, mark in zip(bounds, marks, strict=True)],
        rows + data.draw(st.lists(closed, max_size=3)),
    )
    system, (variables, facts) = oracles.ours(spec).system, oracles.theirs(spec)
    terms = tuple((column, exact(cost)) for column, cost in enumerate(costs) if cost)
    problem = alternatives.Alternatives(system.variables, relaxation_of(system).clauses, terms)
    if problem.fits_floats and problem.columns:
        cuts = every_cut(problem, None, 1, Budget())
        for cut in (one.row(problem) for one in cuts):
            side = sum(oracles.z3_number(value) * variables[column] for column, value in cut.terms)
            assert not oracles.satisfiable(*facts, side > oracles.z3_number(cut.bound), logic="QF_LIRA")


def test_the_answer_is_the_same_on_any_number_of_cores(monkeypatch):
    problem, solutions = model_kinds.fixed_charges(np.random.default_rng(0), 7), []
    for cores in (1, 2, 5):
        monkeypatch.setattr(disjunctive, "usable_cores", lambda cores=cores: cores)
        solutions.append(dict(ps.optimize(problem).solution))
    assert solutions[0] == solutions[1] == solutions[2]


def test_a_full_queue_stops_growing_and_loses_no_node(monkeypatch):
    (problem, least), lengths, advance = lot_sizing(18), [], best_first.BestFirst.advance
    monkeypatch.setattr(best_first, "_MOST_QUEUED_BYTES", 2000)
    shorten_rounds(monkeypatch)
    monkeypatch.setattr(best_first.BestFirst, "advance", lambda own: (advance(own), lengths.append(len(own.queue))))
    assert ps.optimize(problem).value == least and len(lengths) > 5 and max(lengths) <= 6


def test_a_large_sparse_model_with_a_few_clauses_takes_its_bases_from_highs():
    problem = model_kinds.sparse_with_clauses(5)
    best = ps.optimize(problem)
    assert best.suggested_by == "HiGHS" and -float(best.value) == pytest.approx(big_m.highs([problem], 60)[0][0], 1e-4)
    assert_proved(problem, best)


@pytest.mark.parametrize("row", corpus_cases("mip"))
def test_public_integer_programs(row):
    best = ps.optimize(problem := ps.read(CORPUS / row["file"]), time_limit=300)
    assert best.status == "optimal" and float(best.value) == pytest.approx(float(row["value"]))
    assert_proved(problem, best)


def test_routes_take_turns_by_their_shares_and_leave_no_thread():
    turns, threads = [], threading.active_count()

    def endless(name):
        def search(budget):
            while True:
                turns.append(name)
                budget.allowing(10**9).tick(100_000)

        return search

    routes = [
        InterleavedSearch(endless("a"), 3),
        InterleavedSearch(endless("b")),
        InterleavedSearch(endless("c"), 1, 10**9),
    ]
    take_turns(routes, Budget(), lambda: len(turns) >= 40)
    assert (turns.count("a"), turns.count("b")) == (30, 10) and threading.active_count() == threads
    with pytest.raises(LimitReached, match="time limit"):
        take_turns(routes, Budget(0), lambda: False)


@pytest.mark.parametrize("side", [1, -1])
def test_narrowing_keeps_a_declared_bound_that_no_float_holds(side):
    weights = np.random.default_rng(0).integers(100, 1000, 26)
    profits, room, end = weights + 100, int(weights.sum() // 2), side * (1 + Fraction(1, 10**20))
    most = np.zeros(room + 1, int)
    for weight, profit in zip(weights, profits, strict=True):
        most[weight:] = np.maximum(most[weight:], most[:-weight] + profit)
    take, z = ps.reals("take", 26, 0, 1), ps.real("z", *sorted([0, end]))
    problem = ps.Problem([((take <= 0) | (take >= 1)).all(), weights @ take <= room, z == end], maximize=profits @ take)
    system = problem.system
    narrowed = alternatives.Alternatives(system.variables, relaxation_of(system).clauses, ()).propagated([], Budget())
    assert end in narrowed.variables[problem.columns["z"]][1:3]
    best = ps.optimize(problem, time_limit=20)
    assert best.value <= most[-1] <= best.bound


@pytest.mark.parametrize("order", [1, -1])
def test_the_step_of_differences_does_not_skip_a_solution_that_attains_the_infimum(order):
    flag, x = ps.real("flag", 0, 1), ps.real("x", 0, 5)
    best = ps.optimize(ps.Problem([ps.any_of([flag > 0, x >= 1][::order])]), minimize=flag)
    assert (best.status, best.value) == ("optimal", 0)


@pytest.mark.parametrize("route", [None, "learning"])
def test_the_step_of_differences_counts_the_rows_that_a_switch_in_the_objective_implies(route):
    x, flag = ps.real("x", 0, 1), ps.real("flag", 0, 1)
    with only(route) if route else contextlib.nullcontext():
        closed, opened = (
            ps.optimize(ps.Problem([(flag <= 0) | row]), minimize=x - flag) for row in (x >= 0.5, x > 0.5)
        )
    assert (closed.status, closed.value, opened.status, opened.value) == ("optimal", -0.5, "unattained", -0.5)
