"""This module draws medium linear programs whose scenarios share one matrix.

Each function is like those of `workloads`.
"""

import numpy as np


def _daily(rng, count, periods, noise):
    """Draw a curve around 1 with a peak each day."""
    return (1 + 0.3 * np.sin(2 * np.pi * np.arange(periods) / 24)) * rng.normal(1, noise, (count, periods))


def battery(rng, count, periods=24):
    """Plan purchases, charging, discharging and the stored energy in each hour. Demands and prices vary."""
    unit, zero = np.eye(periods), np.zeros((periods, periods))
    A = np.block([[unit, -unit, unit, zero], [zero, -0.95 * unit, 1.05 * unit, unit - np.eye(periods, k=-1)]])
    b = np.c_[5 * _daily(rng, count, periods, 0.1), np.full(count, 5), np.zeros((count, periods - 1))]
    costs = np.c_[30 * _daily(rng, count, periods, 0.05), np.zeros((count, 3 * periods))]
    return dict(lower=0, upper=np.repeat([20.0, 3, 3, 12], periods), A=A, b=b, equal=True), costs


def ramping(rng, count, plants=4, periods=24):
    """Plan economic dispatch with limits on each plant's change from hour to hour. Demands vary."""
    most = np.linspace(200, 80, plants)
    change = np.kron(np.eye(plants), np.diff(np.eye(periods), axis=0))
    A = np.r_[np.kron(np.ones(plants), np.eye(periods)), change, -change]
    demand = (0.6 * most.sum() * _daily(rng, count, periods, 0.03)).round(1)
    b = np.c_[demand, np.tile(np.repeat(0.2 * most, periods - 1), (count, 2))]
    arrays = dict(lower=0, upper=np.repeat(most, periods), A=A, b=b, equal=np.arange(len(A)) < periods)
    return arrays, np.tile(np.repeat(np.linspace(10, 40, plants), periods), (count, 1))


def shipping(rng, count, sources=12, sinks=24):
    """Plan transport at fixed costs. The demands are whole numbers, and vary."""
    A = np.r_[np.kron(np.eye(sources), np.ones(sinks)), -np.kron(np.ones(sources), np.eye(sinks))]
    costs, usual = rng.integers(1, 50, sources * sinks), rng.integers(20, 60, sinks)
    demand = np.rint(usual * rng.normal(1, 0.1, (count, sinks)))
    b = np.c_[np.full((count, sources), 1.2 * usual.sum() // sources), -demand]
    return dict(lower=0, A=A, b=b), np.tile(costs * 1.0, (count, 1))


def control(rng, count, steps=15):
    """Steer a double integrator by predictive control, with costs in the 1-norm. The given first state varies."""
    states, now, later = 2 * (steps + 1), np.eye(steps, steps + 1), np.eye(steps, steps + 1, 1)
    motion = np.kron(later, np.eye(2)) - np.kron(now, [[1, 0.5], [0, 1]])
    dynamics = np.c_[motion, -np.kron(np.eye(steps), [[0.125], [0.5]]), np.zeros((2 * steps, 3 * steps))]
    sized, size = np.eye(3 * steps, states + steps, 2), np.eye(3 * steps)
    A = np.r_[dynamics, np.c_[sized, -size], np.c_[-sized, -size]]
    limits = np.tile(np.r_[np.full(states, 50.0), np.ones(steps), np.full(3 * steps, np.inf)], (count, 1))
    lower, upper = -limits, limits
    lower[:, :2] = upper[:, :2] = rng.normal([8, 0], [1, 0.3], (count, 2))
    arrays = dict(lower=lower, upper=upper, A=A, b=np.zeros(len(A)), equal=np.arange(len(A)) < 2 * steps)
    return arrays, np.tile(np.r_[np.zeros(states + steps), np.ones(2 * steps), np.full(steps, 0.1)], (count, 1))


def paths(rng, count, side=8):
    """Find the shortest path across a grid. The lengths vary."""
    step, unit = -np.diff(np.eye(side), axis=0).T, np.eye(side)
    A = np.c_[np.kron(step, unit), np.kron(unit, step)]
    lengths = rng.uniform(1, 3, A.shape[1]) * rng.uniform(0.8, 1.2, (count, A.shape[1]))
    b = np.tile(np.r_[1, np.zeros(side**2 - 2), -1], (count, 1))
    return dict(lower=0, upper=1, A=A, b=b, equal=True), lengths


def resources(rng, count, m=60, n=80):
    """Find the most profitable mix of products, with a dense matrix. The supplies vary."""
    A, b = rng.random((m, n)), rng.uniform(9, 11, m) * rng.normal(1, 0.02, (count, m))
    return dict(lower=0, A=A, b=b), np.tile(-rng.uniform(0.9, 1.1, n), (count, 1))


SHARED = [battery, ramping, shipping, control, paths, resources]
