"""This module times models with parameters beside a loop over SciPy's `milp`, from writing them to results by name.

`python -m experiments.scenarios JOB COUNT` runs our side of one job twice, and prints what it measured.
"""

import json
import sys

import numpy as np

import polysa_jax as ps
from experiments.harness import duration, table, times
from experiments.peers import clocked
from experiments.processes import output
from experiments.scenario_models import Commitment, Control, Network

_FOR_THE_PEER = 200
"""SciPy solves only this many of the scenarios."""
_PEERS_GAP = 1e-4
"""This is the default gap of SciPy's `milp`, as a share of the value."""


def at_once(job, model, variables):
    out = ps.optimize(model, given=job.given)
    assert np.isfinite(out[variables][out.sat]).all() and not out.unknown.any()
    return out.value.tolist(), job.given


def _loop(job, step):
    """Run a control loop, in which `step` takes a state and gives the optimum and the first push."""
    states, values = [job.first], []
    for turn in range(len(job.given["start"])):
        value, push = step(states[-1])
        values.append(float(value))
        states.append(job.moved(states[-1], push, turn))
    return values, {"start": np.array(states[:-1])}


def exact_loop(job, model, push):
    def step(state):
        best = ps.optimize(model, given={"start": state})
        return best.value, np.array(best.solution[push[0]], float)

    return _loop(job, step)


def float_loop(job, model, push):
    def step(state):
        out = ps.optimize(model, given={"start": state[None]})
        return out.value[0], out[push][0, 0]

    return _loop(job, step)


def traced_loop(job, model, push):
    import jax
    import jax.numpy as jnp

    from polysa_jax import traced

    def step(state, noise):
        best, mode = traced.optimize(model, given={"start": state}), (state[0] > 0).astype(int)
        moved = state + jnp.asarray(job.gains)[mode] * best[push][0] + jnp.asarray(job.drifts)[mode] + noise
        return moved, (state, best.value, best.status)

    if not hasattr(job, "compiled"):
        job.compiled = jax.jit(lambda first, noise: jax.lax.scan(step, first, noise)[1])
    with jax.enable_x64(True):
        states, values, status = jax.device_get(job.compiled(job.first, job.noise[: len(job.given["start"])]))
    assert (status == traced.MinimumStatus.OPTIMAL).all()
    return values.tolist(), {"start": states}


JOBS = {
    "unit commitment": (Commitment, 2000, at_once),
    "hybrid control, a Monte Carlo of starts": (Control, 200, at_once),
    "a ReLU network": (Network, 100, at_once),
    "hybrid control in a loop, an exact `Optimum` a step": (Control, 100, exact_loop),
    "the same, a batch of one a step": (Control, 100, float_loop),
    "the same, `traced.optimize` in a `scan`": (Control, 100, traced_loop),
}


def _ours(name, count):
    kind, _, solve = JOBS[name]
    job = kind(count=count)
    if solve is traced_loop:
        import jax

        from polysa_jax import traced  # noqa: F401  # imports are not timed, for either side

        jax.devices()
    written, writing = clocked(job.model)
    (values, given), first = clocked(solve, job, *written)
    again = clocked(solve, job, *written)[1]
    return writing + first, again, values, {name: array.tolist() for name, array in given.items()}


def _theirs(job, given, ours):
    """Return SciPy's seconds for one scenario, with the faster of presolve on and off."""
    from scipy.optimize import milp

    rows = list(zip(*given.values(), strict=True))[:_FOR_THE_PEER]
    programs, seconds = [job.program(*row).arguments() for row in rows], []
    for presolve in (True, False):
        runs = [clocked(milp, **program, options={"presolve": presolve}) for program in programs]
        values = np.array([found.fun for found, _ in runs], float)
        if not np.allclose(values, ours[: len(rows)], 2 * _PEERS_GAP, 1e-5, equal_nan=True):
            raise SystemExit(f"SciPy's milp disagrees with us on {type(job).__name__}")
        seconds.append(np.mean([took for _, took in runs]))
    return min(seconds)


def scenarios(options):
    rows = []
    for name, (kind, count, _) in JOBS.items():
        count = 4 if options.quick else count
        first, again, values, given = json.loads(output([sys.executable, "-m", __name__, name, count]))
        theirs = count * _theirs(kind(count=count), given, values)
        ours = (f"{duration(seconds)} ({times(theirs / seconds)})" for seconds in (first, again))
        rows.append([name, f"{count:,}", duration(theirs), *ours])
    return table(["job", "scenarios", "SciPy's `milp`", "ours, first call", "ours, second call"], rows)


if __name__ == "__main__":
    print(json.dumps(_ours(sys.argv[1], int(sys.argv[2]))))
