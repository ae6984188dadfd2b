"""Optima and domains of batches with disjunctions in JAX, and the checks that their bounds rest on."""

from fractions import Fraction

import jax
import numpy as np
import oracles
import pytest
from test_programs import assert_pure

import polysa_jax as ps
from polysa_jax import traced
from polysa_jax.proof.bounding import boxes, leaves
from polysa_jax.proof.bounding.leaves import DisjunctivePrograms, Steps, TreeBound
from polysa_jax.queries import optimization
from polysa_jax.solvers import audit, branch_and_bound, xla_trees

pytestmark = pytest.mark.usefixtures("without_kernel")


def assert_right(batch, c, status, value, x, accuracy=1e-9):
    for index in np.flatnonzero(status != "unknown"):
        allowed = max(accuracy * np.nan_to_num(abs(c[index] * x[index]).sum()), 1e-300)
        allowed = max(allowed, accuracy * abs(value[index])) if status[index] == "unattained" else allowed
        oracles.assert_infimum(
            oracles.spec_of(batch, index), c[index].tolist(), status[index], float(value[index]), allowed
        )


@pytest.fixture
def exact_calls(monkeypatch):
    """This lists the problems that floats leave to the exact routes."""
    calls, record = [], optimization.Optimization.record
    monkeypatch.setattr(optimization.Optimization, "record", lambda *given: (calls.append(given[1]), record(*given)))
    return calls


def dense(count, **changes):
    """Return real data in the padded shape of `degenerate_choices`."""
    rng = np.random.default_rng(3)
    A = rng.normal(size=(count, 4, 3, 3))
    arrays = dict(lower=-1, upper=1, A=A, b=np.linalg.norm(A, axis=3) * rng.uniform(-1, 0, (count, 4, 3)))
    return ps.Batch.from_arrays(**arrays | changes), rng.normal(size=(count, 3))


def two_jobs(count, upper):
    """The variables are two starts and the makespan, and the data are whole numbers."""
    takes = np.random.default_rng(4).integers(1, 9, (count, 2))
    A, b = np.zeros((4, 3, 3)), np.full((count, 4, 3), -np.inf)
    A[0, 0], A[1, 0], A[2, 0], A[2, 1] = (1, 0, -1), (0, 1, -1), (1, -1, 0), (-1, 1, 0)
    b[:, :2, 0], b[:, 2, :2], b[:, 3, 0] = -takes, -takes, 0
    return ps.Batch.from_arrays(0, upper, A[None], b), takes.sum(1)


@pytest.mark.parametrize(("closed", "check"), [(True, "device"), (False, "device"), (True, "host")])
def test_degenerate_batches_agree_with_z3(exact_calls, closed, check):
    batch, c = oracles.degenerate_choices(np.random.default_rng(len(check)), 150, closed)
    out = ps.optimize(batch, minimize=c, check=check)
    assert set(out.counts) == {"optimal", "infeasible", "unbounded"} | (set() if closed else {"unattained"})
    assert_right(batch, c, out.status, out.value, out.x)
    assert len(exact_calls) < len(batch) * (0.3 if closed else 0.7)
    solved = out.status != "infeasible"
    assert (out.gap[solved] == 0).all() and (out.bound[~solved] == np.inf).all()
    assert [str(out[index].status) for index in range(20)] == out.status[:20].tolist()


@pytest.mark.parametrize("upper", [40, 1e9, None])
def test_ties_and_open_bounds_stay_on_the_device(exact_calls, upper):
    batch, makespans = two_jobs(50, upper)
    out = ps.optimize(batch, maximize=[0, 0, -1])
    assert out.value.tolist() == (-makespans).tolist() and not out.gap.any() and not exact_calls
    assert (out.value <= out.bound).all() and np.allclose(out.bound, out.value, 1e-9, 0)


@pytest.mark.slow
def test_strict_atoms_and_disequations_stay_on_the_device(exact_calls):
    batch, c = dense(60, strict=np.arange(60 * 12).reshape(60, 4, 3) % 4 == 0, D=[[1.1, 2.3, 0.7]], e=[0.3])
    out = ps.optimize(batch, minimize=c)
    assert_right(batch, c, out.status, out.value, out.x)
    assert out.counts["unattained"] > 5 and len(exact_calls) <= 1


def test_free_variables_that_only_several_rows_bound_stay_on_the_device(exact_calls):
    A, b = np.zeros((4, 3, 2)), np.full((4, 3), -np.inf)
    A[:3, 0], b[:3, 0], A[3, :2], b[3, :2] = [(1, 1), (-2, 1), (1, -2)], 3, [(1, 0), (-1, 0)], -0.5
    batch, c = ps.Batch.from_arrays(A=A[None], b=b[None]), np.random.default_rng(0).normal(size=(20, 2))
    out = ps.optimize(batch, minimize=c)
    assert_right(batch.repeated(20), c, out.status, out.value, out.x)
    assert out.counts == {"optimal": 20} and not exact_calls


def test_an_answer_does_not_depend_on_its_batch_or_its_form():
    batch, c = dense(90)
    whole, part = ps.optimize(batch, minimize=c), ps.optimize(batch[50:57], minimize=c[50:57])
    np.testing.assert_array_equal(whole.x[50:57], part.x)
    listed = ps.optimize(list(batch[:12]), maximize=-c[:12])
    np.testing.assert_allclose([listed.value, listed.bound], [-whole.value[:12], -whole.bound[:12]], rtol=1e-9)


@pytest.mark.parametrize("closed", [True, False])
def test_domains_agree_with_the_exact_route(closed):
    batch, _ = oracles.degenerate_choices(np.random.default_rng(7), 40, closed)
    out = ps.domains(batch)
    for index in np.flatnonzero(out.status == ps.Status.SAT):
        ends = np.array([list(map(float, hull)) for hull in ps.domains(batch[index]).values()]).T
        np.testing.assert_allclose([out.lower[index], out.upper[index]], ends, rtol=1e-9, atol=1e-8)
    assert (out.status == ps.Status.SAT).sum() > 10 and not out.inner.any()


def test_a_stopped_batch_has_solutions_and_bounds(monkeypatch):
    batch, c = dense(400)
    whole = ps.optimize(batch, minimize=c)
    in_passes = branch_and_bound.in_passes  # each search stops after one step, and no time is left for the host
    monkeypatch.setattr(branch_and_bound, "in_passes", lambda *given: in_passes(*given[:-2], [1], given[-1]))
    monkeypatch.setattr(optimization, "while_time_lasts", lambda *_: ())
    cut = ps.optimize(batch, minimize=c, time_limit=999)
    left = (cut.status == "unknown") & np.isfinite(cut.value)
    assert left.any() and np.isfinite(cut.gap[left]).all() and (cut.gap[left] > 0).all()
    assert (cut.bound[left] <= whole.value[left]).all() and (whole.value[left] <= cut.value[left] + 1e-9).all()


def one_tree(**changes):
    """Return the least x in [0, 9] with x >= 2 or x >= 3, and the bound of a search with these changed steps."""
    rows = np.array([[[-1.0], [-1.0]]]), np.array([[-2.0, -3.0]]), np.zeros((1, 2), bool)
    problem = DisjunctivePrograms(np.zeros((1, 1)), np.full((1, 1), 9.0), *rows, np.ones((1, 1)), 2)
    fields = {"reached": [True, True], "solved": [True, False], "refuted": [False, False], "stack": [[0.0, 0.0]]}
    fields |= {"paths": [[1, 0], [-1, 0]], "y": [[1.0, 0.0], [0.0, 1.0]], "end": [-1, 0]} | changes
    steps = Steps(**{name: np.array([value]) for name, value in fields.items()})
    tree_bound = leaves.bound_after(TreeBound.blank(1, 2, np.float64), problem, steps)
    return (
        min(tree_bound.best_bound, tree_bound.other_bound, tree_bound.open_bound)[0] if tree_bound.sound[0] else -np.inf
    )


@pytest.mark.parametrize(
    "tampered",
    [
        {"y": [[0.0, 1.0], [0.0, 1.0]]},
        {"y": [[1.0, 0.0], [1.0, 0.0]]},
        {"y": [[np.nan, 0.0], [0.0, 1.0]]},
        {"y": [[5.0, 0.0], [0.0, 1.0]]},
        {"refuted": [True, False]},
        {"reached": [False, True]},
        {"reached": [True, False]},
        {"paths": [[-1, 0], [-1, 0]], "y": [[0.0, 1.0], [0.0, 1.0]]},
        {"paths": [[1, 2], [-1, 0]], "y": [[0.0, 1.0], [0.0, 1.0]]},
    ],
)
def test_the_checker_rejects_a_tampered_bound(tampered):
    assert 2 - 1e-12 < one_tree() <= 2
    assert one_tree(**tampered) <= 0


@pytest.mark.slow
def test_an_implied_box_holds_every_solution_below_the_cutoff():
    batch, c = oracles.degenerate_choices(np.random.default_rng(5), 80, closed=True)
    problems = DisjunctivePrograms.of(batch, c)
    lower, upper = boxes.implied_box(problems, np.ones(80), np.ones(80, bool))
    assert (np.isinf(batch.lower) & np.isfinite(lower)).any() and (upper < batch.upper).any()
    for index in range(80):
        bounds, formulas = oracles.spec_of(batch, index)
        ends = [
            (row, side, end)
            for side, box in (("<", lower), (">", upper))
            for row, end in zip(np.eye(3).tolist(), box[index].tolist(), strict=True)
        ]
        outside = ("or", [end for end in ends if np.isfinite(end[2])])
        assert not oracles.satisfiable(*oracles.theirs((bounds, [*formulas, (c[index].tolist(), "<=", 1), outside]))[1])


def test_a_device_that_inflates_its_bounds_fails_the_audit(monkeypatch, forget_audits):
    batch, c = dense(40)
    whole, search = ps.optimize(batch, minimize=c), xla_trees.trees.search

    def inflating(*arguments):
        found = search(*arguments)
        return found._replace(tree_bound=found.tree_bound._replace(other_bound=found.tree_bound.other_bound + 1))

    monkeypatch.setattr(xla_trees.trees, "search", inflating)
    forget_audits()
    with pytest.warns(RuntimeWarning, match="audit"):
        np.testing.assert_allclose(ps.optimize(batch, minimize=c).value, whole.value, rtol=1e-9)


@jax.jit
def in_a_trace(batch, c):
    """Return the minima, and the gradients of their values by `c` and by `b`."""

    def value(c, b, problem):
        masks = {"strict": problem.strict, "equal": problem.equal}
        best = traced.minimize(
            traced.Problem(problem.lower, problem.upper, problem.A, b, problem.D, problem.e, **masks), c
        )
        return best.value, best

    return jax.vmap(jax.grad(value, (0, 1), has_aux=True))(c, batch.b, batch)


@pytest.mark.slow
def test_traced_minima_are_true_for_z3_and_have_gradients():
    batch, c = oracles.degenerate_choices(np.random.default_rng(8), 150, closed=False)
    real, real_c = dense(150, strict=batch.strict, equal=batch.equal, D=batch.D + 0.37, e=batch.e)
    with jax.enable_x64(True):
        (_, best), ((by_c, by_b), smooth) = jax.device_get([in_a_trace(batch, c), in_a_trace(real, real_c)])
        _, nudged = jax.device_get(
            in_a_trace(
                jax.tree.unflatten(
                    jax.tree.structure(real), [one + 1e-7 if one is real.b else one for one in jax.tree.leaves(real)]
                ),
                real_c,
            )
        )
    status = np.array([str(traced.MinimumStatus(code)) for code in best.status])
    assert_right(batch, c, status, best.value, best.x)
    assert len(set(status)) == 5 and (smooth.status != traced.MinimumStatus.UNKNOWN).mean() > 0.95
    optimal = smooth.status == traced.MinimumStatus.OPTIMAL
    np.testing.assert_allclose(by_c[optimal], smooth.x[optimal], atol=1e-9)
    np.testing.assert_allclose(by_b[optimal], smooth.y[optimal], atol=1e-9)
    np.testing.assert_allclose(
        by_b.sum((1, 2))[optimal], (nudged.value - smooth.value)[optimal] / 1e-7, atol=1e-4, rtol=1e-4
    )


def test_a_trace_lowers_for_cuda_in_float32():
    module = in_a_trace.trace(*dense(8)).lower(lowering_platforms=("cuda",)).as_text()
    assert_pure(module)
    assert "f64" not in module


def near_tie_with_a_strict_atom(count):
    """Minimise x + 1.0000000001 y with x + y >= 1, and x <= 0.3 or x + 10 z < 0.6. The infimum is at x = 0.6."""
    A, b = np.zeros((count, 4, 3, 3)), np.full((count, 4, 3), -np.inf)
    A[:, 0, 0], A[:, 1, 0], A[:, 1, 1] = (-1, -1, 0), (1, 0, 0), (1, 0, 10)
    b[:, 0, 0], b[:, 1, :2], b[:, 2:, 0] = -1, (0.3, 0.6), 0
    return ps.Batch.from_arrays(0, 1, A, b, strict=b == 0.6), np.array([1, 1.0000000001, 0])


def test_a_near_tie_does_not_make_an_unattained_infimum_optimal():
    batch, c = near_tie_with_a_strict_atom(2)
    out = ps.optimize(batch, minimize=c)
    assert out.counts == {"unattained": 2} and oracles.rational(out.bound[0]) <= out[0].value == Fraction(
        "1.00000000004"
    )
    with jax.enable_x64(True):
        status = jax.vmap(traced.minimize, (0, None))(batch, c).status
    assert traced.MinimumStatus.OPTIMAL not in status.tolist()


@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("atoms", [1, 3])
def test_no_solution_beats_a_bound(atoms, sense):
    batch, c = dense(12)
    batch = ps.Batch.from_arrays(-1, 1, batch.A[:, :, :atoms], batch.b[:, :, :atoms] + 1 / atoms)
    goal = "minimize" if sense > 0 else "maximize"
    spare = ps.reals("spare", 8, 0, 1)
    listed = [
        ps.Problem([one.constraints, np.tri(8) @ spare <= 9], **{goal: one["x1"] / 3 + one["x2"] + Fraction(1, 7)})
        for one in batch
    ]
    for out in (ps.optimize(batch, **{goal: c}), ps.optimize(listed)):
        assert out.sat.any() and np.allclose(out.bound[out.sat], out.value[out.sat], 1e-9, 1e-9)
        for bound, index in zip(out.bound[out.sat].tolist(), np.flatnonzero(out.sat), strict=True):
            assert all(sense * read <= sense * out[index].value for read in (Fraction(bound), Fraction(repr(bound))))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cost", [0, 1e-30])
def test_the_audit_of_trees_allows_for_rounding_whatever_the_costs(cost, monkeypatch):
    sample = audit.sample  # every answer is audited here
    monkeypatch.setattr(audit, "sample", lambda program, status, kinds, *_: sample(program, status, kinds, one_in=1))
    rng = np.random.default_rng(0)
    batch = ps.Batch.from_arrays(-5, 7, rng.integers(-3, 4, (1000, 4, 3, 3)), rng.integers(-9, 0, (1000, 4, 3)))
    assert not ps.optimize(batch, minimize=[cost] * 3).unknown.any()
