"""What the device's checker accepts is true in rationals, and the host's audit notices when it is not."""

import functools
import os
from fractions import Fraction

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import polysa_jax as ps
from experiments import peers
from polysa_jax.proof import rounded
from polysa_jax.proof.bounding import leaves, paths
from polysa_jax.solvers import audit
from polysa_jax.xla import programs, trees
from polysa_jax.xla.answers import blank, padded
from polysa_jax.xla.check import check_disequations, check_rows
from polysa_jax.xla.lanes import Sizing
from polysa_jax.xla.namespace import device

pytestmark = pytest.mark.usefixtures("without_kernel")

SAT, UNSAT, UNKNOWN = ps.Status.SAT, ps.Status.UNSAT, ps.Status.UNKNOWN
LANES = 64
USUAL_EMITTERS = {"xla_cpu_use_fusion_emitters": True} if "fusion_emitters" in os.environ.get("XLA_FLAGS", "") else {}
usual_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 3, **USUAL_EMITTERS})
"""As XLA compiles by default, whatever `conftest` has chosen."""
PRECISIONS = pytest.mark.parametrize("dtype", [np.float32, np.float64])
fractions = np.vectorize(lambda value: Fraction(repr(float(value))), otypes=[object])


def wild(rng, dtype, *shape):
    """Draw ordinary numbers and zeros, scaled toward overflow, toward underflow, or into the subnormals."""
    info = np.finfo(dtype)
    scales = [
        1,
        1,
        1,
        1,
        1e-3,
        1e6,
        info.max**0.5,
        info.tiny**0.5,
        info.tiny,
        info.smallest_subnormal * 9,
        info.max / 3,
    ]
    values = rng.choice([0, 0.1, 0.2, 0.3, -0.7, 1, -1.1, 2.2], (LANES, *shape))
    alone = rng.random(values.shape) < 0.3 / shape[-1]
    return (
        values * np.where(alone, rng.choice(scales, values.shape), rng.choice(scales, (LANES, *[1] * len(shape))))
    ).astype(dtype)


def near(rng, values, dtype):
    """Draw a tie, or a few units in the last place from one, or well away from it."""
    values = np.nan_to_num(values.astype(dtype))
    units = rng.choice([0, 1, 2, 5, 20, 100, 1e3, 1e4, 1e5, 1e6], values.shape) * rng.choice([-1, 1], values.shape)
    return np.nan_to_num((values + units * np.spacing(values)).astype(dtype))


@usual_jit
def device_status(batch, x, y):
    everything = np.ones(LANES, bool)
    answers = blank(padded(batch), everything, 1)
    x, y = answers.x.at[:, : x.shape[1]].set(x), answers.y.at[:, : y.shape[1]].set(y)
    answers = answers._replace(offered=everything, x=x, y=y)
    answers = check_disequations(batch, check_rows(batch, answers, Sizing()), Sizing())
    return answers.status, answers.x


def refutes(lower, upper, A, b, y):
    slope = fractions(y) @ fractions(A)
    return (y >= 0).all() and slope @ fractions(np.where(slope > 0, lower, upper)) > fractions(y) @ fractions(b)


@PRECISIONS
@pytest.mark.parametrize("n", [3, 30], ids=["written out", "as products"])
def test_accepted_points_and_multipliers_are_true_in_rationals(dtype, n):
    accepted = []

    @given(st.integers(0, 2**32))
    @np.errstate(all="ignore")
    def agrees(seed):
        rng = np.random.default_rng(seed)
        A, D, x, y = wild(rng, dtype, 2, n), wild(rng, dtype, 1, n), wild(rng, dtype, n), wild(rng, dtype, 2)
        lower, upper = x, np.where(rng.random(x.shape) < 0.3 / n, near(rng, x, dtype), x)
        powers, strict = rng.integers(1, 4, D.shape), rng.random((LANES, 2, 1)) < 0.3
        b = near(rng, np.matvec(A.astype(float), x), dtype)
        e = near(rng, (D.astype(float) * x[:, None].astype(float) ** powers).sum(2), dtype)
        with jax.enable_x64(dtype == np.float64):
            batch = ps.Batch(lower, upper, A[:, :, None], b[..., None], D, e, strict, None, powers)
            status, points = jax.device_get(device_status(batch, x, y))
        for i in np.flatnonzero(status == SAT):
            point = fractions(points[i, :n])
            excess = fractions(A[i]) @ point - fractions(b[i])
            assert ((excess < 0) | ((excess == 0) & ~strict[i, :, 0])).all()
            assert (fractions(lower[i]) <= point).all() and (point <= fractions(upper[i])).all()
            assert (fractions(D[i]) * point ** powers[i].astype(object)).sum() != fractions(e[i, 0])
        for i in np.flatnonzero(status == UNSAT):
            assert (lower[i] > upper[i]).any() or refutes(lower[i], upper[i], A[i], b[i], y[i])
        accepted.extend(status.tolist())

    agrees()
    assert min(accepted.count(SAT), accepted.count(UNSAT)) >= 10


@PRECISIONS
def test_a_subnormal_is_not_taken_for_zero(dtype):
    """A CPU's XLA reads subnormals as zero, which would make each of these look satisfied at x = 0 or x = 1."""
    small = np.finfo(dtype).smallest_subnormal
    cases = np.array([[0, 0, 0, -small], [1, 1, small, 0], [2 * small, small, 0, 1], [0, 0, 0, 0]], dtype)
    lower, upper, A, b = np.resize(cases, (LANES, 4)).T[..., None]
    batch = ps.Batch(lower, upper, A[..., None, None], b[..., None], A[:, :0, None], b[:, :0])
    with jax.enable_x64(dtype == np.float64):
        status = jax.device_get(device_status(batch, lower, 0 * b)[0])
    assert status[:4].tolist() == [UNKNOWN, UNKNOWN, UNKNOWN, SAT]


@PRECISIONS
def test_accepted_leaves_are_true_in_rationals(dtype):
    def refuted(batch, path, y):
        problems, claims = leaves.DisjunctivePrograms.of(batch, 0 * batch.lower, device), np.ones((LANES, 1), bool)
        return leaves.leaf_bounds(problems, path[:, None], None, y[:, None], claims, device)[:, 0] > 0

    check, accepted = usual_jit(refuted), []

    @given(st.integers(0, 2**32))
    @np.errstate(all="ignore")
    def agrees(seed):
        rng = np.random.default_rng(seed)
        A, x, weights = wild(rng, dtype, 4, 3), wild(rng, dtype, 3), wild(rng, dtype, 4)
        b, path = near(rng, np.matvec(A.astype(float), x), dtype), rng.integers(-1, 2, (LANES, 4))
        batch = ps.Batch(x, x, A.reshape(-1, 2, 2, 3), b.reshape(-1, 2, 2), None, None)
        with jax.enable_x64(dtype == np.float64):
            good = jax.device_get(check(batch, path, weights))
        for i in np.flatnonzero(good):  # the box is one point, which must break one of the path's assumptions
            holds = fractions(A[i]) @ fractions(x[i]) <= fractions(b[i])
            assert (holds == (path[i] < 0))[path[i] != 0].any() or not holds.reshape(2, 2).any(1).all()
        accepted.extend(good.tolist())

    agrees()
    assert sum(accepted) >= 10


def test_a_lane_that_skips_a_case_is_noticed():
    def covered(*steps, reached):
        steps = np.array([steps], np.int16)
        return [bool(one[0]) for one in paths.steps_follow(steps[:, :-1], np.array([reached]), steps[:, -1], device)]

    assert covered([0, 0], [1, 0], [-1, 0], [-1, 0], reached=[False, True, True]) == [True, True]
    assert covered([0, 0], [1, 0], [-1, 2], [-1, -2], reached=[False, True, True]) == [True, False]
    assert covered([0, 0], [1, 0], [-1, 0], [-1, 0], reached=[False, False, True]) == [False, True]
    assert covered([0, 0], [1, 2], [-1, 0], [-1, 0], reached=[False, True, True]) == [False, True]


@pytest.fixture
def broken(monkeypatch, forget_audits):
    """This breaks one check on the device alone. Its compiled programs and the audit's memory are the test's own."""
    forget_audits()
    jitted = programs.jitted

    def break_check(module, name, program, one_lane_in=1):
        own, sound = functools.cache(jitted.__wrapped__), getattr(module, name)

        def check(*arguments, **options):
            on_device = any(isinstance(one, type(device)) for one in (*arguments, *options.values()))
            verdicts = sound(*arguments, **options)
            is_broken = on_device and np.arange(verdicts.shape[-1]) % one_lane_in == 0
            return verdicts | is_broken if verdicts.dtype == bool else verdicts + is_broken

        monkeypatch.setattr(module, name, check)
        monkeypatch.setattr(programs, "jitted", lambda one, *rest: (own if one is program else jitted)(one, *rest))

    return break_check


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rows_hold", "multipliers_refute"])
def test_the_audit_catches_a_broken_check(broken, monkeypatch, name):
    batch = ps.family("edge").batch(1500)
    if name == "multipliers_refute":  # they count only where the point fails its check, as between two opposite rows
        batch.A[:, 1], batch.b[:, 1] = -batch.A[:, 0], -batch.b[:, 0]
    # Few answers are wrong, and any chunk may come first.
    monkeypatch.setattr(audit, "sample", functools.partial(audit.sample, first=500))
    truth = peers.highs(batch).status
    broken(rounded, name, check_rows, one_lane_in=8)
    assert (ps.solve_batch(batch, check="host").status == truth).all()
    for _ in range(2):  # a program that has failed is not trusted again
        with pytest.warns(RuntimeWarning, match="audit rejected") as caught:
            out = ps.solve_batch(batch, chunk_size=500, workers=2)
        assert (out.status == truth).all() and len(caught) == 1
    assert (np.matvec(batch.A[:, :, 0], out.x) <= batch.b[..., 0] + 1e-6)[truth == SAT].all()


def test_the_audit_catches_a_broken_check_of_leaves(broken):
    """Each problem's solutions fill a slab too thin for the search, which only the check of a leaf can notice."""
    A = np.broadcast_to([[[1.0, 1], [1, 1]], [[-1, -1], [-1, -1]]], (3, 2, 2, 2))
    batch = ps.Batch.from_arrays(-1, 1, A, np.broadcast_to([[1e-10, -5], [0, -5]], (3, 2, 2)))
    broken(leaves, "least_gap_by", trees.grow)
    with pytest.warns(RuntimeWarning, match="audit rejected"):
        assert ps.solve_batch(batch).status.tolist() == [SAT] * 3


@pytest.mark.slow
def test_a_sweep_that_fails_a_later_audit_drops_its_rows(broken, monkeypatch, tmp_path):
    broken(rounded, "rows_hold", check_rows, one_lane_in=8)
    confirm, calls = audit.confirm_programs, []
    monkeypatch.setattr(audit, "confirm_programs", lambda *call: calls.append(1) or (len(calls) > 1 and confirm(*call)))
    with pytest.warns(RuntimeWarning, match="audit rejected"):
        done = ps.sweep("edge", 9000, tmp_path, workers=1)
    truth = peers.highs(ps.family("edge").batch(9000)).status
    assert len(calls) == 2 and done.table()["status"].to_pylist() == [str(ps.Status(code)) for code in truth]


def test_the_audit_takes_the_first_answers_and_then_one_in_256(monkeypatch, forget_audits):
    forget_audits()
    batch, sizes, confirm = ps.family("edge").batch(4096), [], audit.confirm
    monkeypatch.setattr(audit, "confirm", lambda *call: sizes.append(len(call[1])) or confirm(*call))
    for check in ("device", "device", "host"):
        ps.solve_batch(batch, check=check)
    assert len(sizes) == 2 and sizes[0] >= 64 and sizes[1] == 16


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "count"), [("edge", "auto", 500), ("or-hard", "auto", 6), ("edge", "polysa", 40)]
)
def test_host_checking_gives_the_same_answers(name, method, count):
    batch = ps.family(name).batch(count)
    on_device, on_host = (ps.solve_batch(batch, method, restarts=2, check=check) for check in ("device", "host"))
    for mine, theirs_ in zip(jax.tree.leaves(on_device), jax.tree.leaves(on_host), strict=True):
        np.testing.assert_array_equal(mine, theirs_)
    assert all(on_device[index].proof() == on_host[index].proof() for index in np.flatnonzero(on_host.status)[:3])
