"""Each everyday model here has parameters, and comes with the mixed-integer program that a SciPy user would write."""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np

import polysa_jax as ps


class Program(NamedTuple):
    """A `Program` collects the arguments of `scipy.optimize.milp`.

    It is built from rows that are given as dictionaries.
    """

    c: list[float]
    lower: list[float]
    upper: list[float]
    integer: list[int]
    rows: list[tuple[dict[int, float], float, float]]

    @classmethod
    def blank(cls) -> Program:
        return cls([], [], [], [], [])

    def column(self, lower: float, upper: float, cost: float = 0, integer: bool = False) -> int:
        for values, value in zip(self[:4], (cost, lower, upper, int(integer)), strict=True):
            values.append(value)
        return len(self.c) - 1

    def row(self, terms: dict[int, float], lower: float = -np.inf, upper: float = np.inf) -> None:
        self.rows.append((terms, lower, upper))

    def arguments(self) -> dict[str, Any]:
        from scipy.optimize import Bounds, LinearConstraint

        A = np.zeros((len(self.rows), len(self.c)))
        for line, (terms, _, _) in zip(A, self.rows, strict=True):
            line[list(terms)] = list(terms.values())
        sides = ([row[side] for row in self.rows] for side in (1, 2))
        given = {"c": self.c, "integrality": self.integer, "bounds": Bounds(self.lower, self.upper)}
        return given | {"constraints": LinearConstraint(A, *sides)}


class Commitment:
    """Each plant is off or runs between two limits, at a fixed and a linear cost. Ramps are limited."""

    def __init__(self, plants: int = 6, periods: int = 4, count: int = 2000, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.most = rng.integers(60, 200, plants).astype(float)
        self.least, self.ramp = np.round(0.35 * self.most), np.round(0.6 * self.most)
        self.cost, self.fixed = (rng.integers(*ends, plants).astype(float) for ends in ((10, 40), (100, 600)))
        usual = self.most.sum() * (0.5 + 0.15 * np.sin(np.arange(periods)))
        self.given = {"demand": np.round(usual * rng.normal(1, 0.1, (count, periods)), 1)}
        self.shape = plants, periods

    def model(self) -> tuple[ps.Problem, Any]:
        power, on = ps.reals("power", self.shape, 0, self.most[:, None]), ps.booleans("on", self.shape)
        constraints = {
            "met": power.sum(axis=0) == ps.parameter("demand", self.shape[1]),
            "most": power <= self.most[:, None] * on,
            "least": power >= self.least[:, None] * on,
            "ramp": abs(np.diff(power)) <= self.ramp[:, None],
        }
        return ps.Problem(constraints, minimize=(self.cost @ power + self.fixed @ on).sum()), power

    def program(self, demand: np.ndarray) -> Program:
        program, power = Program.blank(), np.zeros(self.shape, int)
        for plant, period in np.ndindex(self.shape):
            power[plant, period] = own = program.column(0, self.most[plant], self.cost[plant])
            on = program.column(0, 1, self.fixed[plant], integer=True)
            program.row({own: 1, on: -self.most[plant]}, upper=0)
            program.row({own: 1, on: -self.least[plant]}, lower=0)
            if period:
                program.row({own: 1, power[plant, period - 1]: -1}, -self.ramp[plant], self.ramp[plant])
        for plants, wanted in zip(power.T, demand, strict=True):
            program.row(dict.fromkeys(plants, 1), wanted, wanted)
        return program


class Control:
    """A point in the plane steers round a box to a goal. Its gain and its drift change where it crosses the axis."""

    steps, effort, reach = 6, 0.1, 10.0
    gains, drifts = np.array([1.0, 0.6]), np.array([[0, 0.0], [0, -0.1]])
    box, goal, first = np.array([[-2.0, 1.0], [-1.5, 1.5]]), np.array([4.0, 0.0]), np.array([-6.0, 0.3])

    def __init__(self, count: int = 200, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.noise = rng.normal(0, 0.03, (100, 2))
        self.given = {"start": rng.uniform([-6, -3], [-2.5, 3], (count, 2))}

    def model(self) -> tuple[ps.Problem, Any]:
        push, path = (
            ps.reals("push", (self.steps, 2), -1, 1),
            ps.reals("path", (self.steps, 2), -self.reach, self.reach),
        )
        constraints = []
        for now, then, own in zip([ps.parameter("start", 2), *path], path, push, strict=False):
            left, right = (
                (then == now + gain * own + drift).all() for gain, drift in zip(self.gains, self.drifts, strict=True)
            )
            constraints.append(((now[0] <= 0) & left) | ((now[0] >= 0) & right))
            constraints.append((then <= self.box[:, 0]).any() | (then >= self.box[:, 1]).any())
        return ps.Problem(constraints, minimize=abs(path - self.goal).sum() + self.effort * abs(push).sum()), push

    def moved(self, state: np.ndarray, push: np.ndarray, step: int) -> np.ndarray:
        mode = int(state[0] > 0)
        return state + self.gains[mode] * push + self.drifts[mode] + self.noise[step]

    def program(self, start: np.ndarray) -> Program:
        """Build the program, whose first two columns are the first push. Each big-M is as small as the bounds allow."""
        program, far = Program.blank(), self.reach
        pushes = [[program.column(-1, 1) for _ in range(2)] for _ in range(self.steps)]
        now = [program.column(value, value) for value in start]
        for push in pushes:
            then, right = [program.column(-far, far) for _ in range(2)], program.column(0, 1, integer=True)
            program.row({now[0]: 1, right: -far}, -far, 0)
            sides = [program.column(0, 1, integer=True) for _ in range(4)]
            program.row(dict.fromkeys(sides, 1), lower=1)
            for axis, ((low, high), own) in enumerate(zip(self.box, push, strict=True)):
                slack = np.ptp(self.gains) + np.ptp(self.drifts[:, axis])
                for sign in (-1, 1):
                    for mode, (gain, drift) in enumerate(zip(self.gains, self.drifts[:, axis], strict=True)):
                        terms = {then[axis]: sign, now[axis]: -sign, own: -sign * gain, right: slack * (2 * mode - 1)}
                        program.row(terms, upper=sign * drift + slack * mode)
                program.row({then[axis]: 1, sides[2 * axis]: far - low}, upper=far)
                program.row({then[axis]: 1, sides[2 * axis + 1]: -far - high}, lower=-far)
                for column, aim, cost in ((then[axis], self.goal[axis], 1), (own, 0, self.effort)):
                    size = program.column(0, np.inf, cost)
                    program.row({size: 1, column: -1}, lower=-aim)
                    program.row({size: 1, column: 1}, lower=aim)
            now = then
        return program


class Network:
    """This model finds the least margin of the predicted class, for a ReLU network on a box around each input."""

    radius = 0.2

    def __init__(self, sizes: tuple[int, ...] = (4, 10, 10, 2), count: int = 100, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.weights = [rng.normal(size=(to, of)) * (2 / of) ** 0.5 for of, to in itertools.pairwise(sizes)]
        self.biases = [rng.normal(size=to) * 0.1 for to in sizes[1:]]
        inputs = rng.uniform(-1, 1, (count, sizes[0]))
        self.biases[-1][0] -= np.median(self.margin(inputs))  # this balances the two classes
        self.given = {"centre": inputs, "side": np.sign(self.margin(inputs))}

    def margin(self, values: Any) -> Any:
        """Return by how much the first class leads, for numbers or for variables."""
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            values = np.maximum(values @ weights.T + biases, 0)
        scores = values @ self.weights[-1].T + self.biases[-1]
        return scores[..., 0] - scores[..., 1]

    def model(self) -> tuple[ps.Problem, Any]:
        centre = ps.parameter("centre", self.weights[0].shape[1])
        point = ps.reals("point", len(centre), centre - self.radius, centre + self.radius)
        return ps.Problem(minimize=ps.parameter("side") * self.margin(point)), point

    def program(self, centre: np.ndarray, side: float) -> Program:
        """Build the program. Interval bounds give the big-M constants, and a unit that they fix gets no Boolean."""
        program = Program.blank()
        values = [program.column(value - self.radius, value + self.radius) for value in centre]
        for weights, biases in zip(self.weights[:-1], self.biases, strict=False):
            lower, upper = (np.array(ends)[values] for ends in (program.lower, program.upper))
            middle, spread = weights @ (lower + upper) / 2 + biases, abs(weights) @ (upper - lower) / 2
            units = []
            for row, bias, low, high in zip(weights, biases, middle - spread, middle + spread, strict=True):
                units.append(unit := program.column(max(low, 0), max(high, 0)))
                excess = {unit: 1} | dict(zip(values, -row, strict=True))
                if high > 0:
                    program.row(excess, bias, bias if low >= 0 else np.inf)
                if low < 0 < high:
                    on = program.column(0, 1, integer=True)
                    program.row(excess | {on: -low}, upper=bias - low)
                    program.row({unit: 1, on: -high}, upper=0)
            values = units
        for unit, rate in zip(values, self.weights[-1][0] - self.weights[-1][1], strict=True):
            program.c[unit] = side * rate
        program.column(1, 1, side * (self.biases[-1][0] - self.biases[-1][1]))
        return program
