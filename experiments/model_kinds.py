"""This module builds single models with disjunctions or integers, in any size."""

import itertools

import numpy as np

import polysa_jax as ps
from experiments.harness import ROOT

_OBSTACLES = (1.5, 4, 1, 4.5), (5, 7, 3, 7), (2, 4.5, 6, 8), (7.5, 9, 7, 8.5)


def piecewise(rng, goods, pieces=4):
    """Buy enough of everything at concave costs."""
    amounts, costs = ps.reals("q", goods, 0, 10 * pieces), ps.reals("c", goods, 0, 200 * pieces)
    constraints = [rng.integers(1, 6, goods) @ amounts >= 12 * pieces * goods for _ in range(max(3, goods // 5))]
    for amount, cost in zip(amounts, costs, strict=True):
        slopes = np.sort(rng.integers(2, 20, pieces))[::-1].tolist()
        lines = [cost == 10 * sum(slopes[:at]) + slope * (amount - 10 * at) for at, slope in enumerate(slopes)]
        constraints.append(
            ps.any_of((amount >= 10 * at) & (amount <= 10 * at + 10) & line for at, line in enumerate(lines))
        )
    return ps.Problem(constraints, minimize=costs.sum())


def relu(rng, width):
    """Minimise the output of a network with two hidden layers. Each unit is a choice of two conjunctions."""
    inputs, constraints = ps.reals("i", 5, -0.5, 0.5), []
    for layer in range(2):
        weights, outputs = (
            rng.normal(0, len(inputs) ** -0.5, (width, len(inputs))).round(2),
            ps.reals(f"a{layer}", width),
        )
        for total, output in zip(weights @ inputs + rng.normal(0, 0.1, width).round(2), outputs, strict=True):
            constraints.append(((total >= 0) & (output == total)) | ((total <= 0) & (output == 0)))
        inputs = outputs
    return ps.Problem(constraints, minimize=rng.normal(size=width).round(2) @ inputs)


def path(_, steps):
    """Minimise the fuel for a path from one corner to the other, around four obstacles."""
    constraints, places, fuel = [], [], 0
    for axis in "xy":
        place, speed = ps.reals(axis, steps + 1, 0, 10), ps.reals(f"v{axis}", steps + 1, -1.5, 1.5)
        thrust, burnt = ps.reals(f"u{axis}", steps, -1, 1), ps.reals(f"f{axis}", steps, 0, 1)
        constraints += [
            place[0] == 0,
            speed[0] == 0,
            place[-1] == 10,
            speed[-1] == 0,
            thrust <= burnt,
            -thrust <= burnt,
        ]
        constraints += [place[1:] == place[:-1] + speed[:-1], speed[1:] == speed[:-1] + thrust]
        places, fuel = [*places, place], fuel + burnt.sum()
    for (x, y), (left, right, bottom, top) in itertools.product(zip(*places, strict=True), _OBSTACLES):
        constraints.append((x <= left) | (x >= right) | (y <= bottom) | (y >= top))
    return ps.Problem(constraints, minimize=fuel)


def strip(rng, items, width=12):
    """Find the lowest strip that holds some rectangles."""
    w, h = rng.integers(2, 8, items).tolist(), rng.integers(1, 8, items).tolist()
    height, x, y = ps.real("H", 0, sum(h)), ps.reals("x", items, 0), ps.reals("y", items, 0)
    apart = [
        (x[i] + w[i] <= x[j]) | (x[j] + w[j] <= x[i]) | (y[i] + h[i] <= y[j]) | (y[j] + h[j] <= y[i])
        for i, j in itertools.combinations(range(items), 2)
    ]
    return ps.Problem([x + w <= width, y + h <= height, *apart], minimize=height)


def lot_sizing(rng, periods):
    """Plan production with a set-up cost in every period that produces, and a cost for stock."""
    demand = rng.integers(10, 60, periods)
    made, stock = (ps.reals(name, periods, 0, int(demand.sum())) for name in "qs")
    balance = [stock[0] == made[0] - demand[0], stock[1:] == stock[:-1] + made[1:] - demand[1:]]
    return ps.Problem(balance, minimize=stock.sum() + ps.total(ps.where(one > 0, 120, 0) for one in made))


def fixed_charges(rng, places):
    """Plan transport with a binary variable and a charge for each route that is used."""
    sent, used = ps.reals("x", (places, places), 0), ps.integers("y", (places, places), 0, 1)
    demand = rng.permutation(supply := rng.integers(5, 30, places))
    constraints = [sent.sum(1) == supply, sent.sum(0) == demand, sent <= np.minimum(supply[:, None], demand) * used]
    rates, charges = rng.integers(1, 9, sent.shape), rng.integers(50, 200, sent.shape)
    return ps.Problem(constraints, minimize=(rates * sent).sum() + (charges * used).sum())


def commitment(rng, plants, hours=24):
    """Choose which plants run in each hour, with a least output and a cost for starting."""
    shape, most = (plants, hours), rng.integers(50, 200, (plants, 1))
    on, power, starts = ps.integers("on", shape, 0, 1), ps.reals("power", shape, 0), ps.reals("starts", shape, 0)
    demand = (most.sum() * (0.5 + 0.25 * np.sin(np.arange(hours) / 4))).round()
    constraints = [
        power <= most * on,
        power >= most // 3 * on,
        power.sum(0) == demand,
        starts[:, 1:] >= on[:, 1:] - on[:, :-1],
    ]
    costs = (
        rng.uniform(10, 30, (plants, 1)).round(2),
        rng.integers(100, 500, (plants, 1)),
        rng.integers(300, 2000, (plants, 1)),
    )
    return ps.Problem(
        constraints, minimize=ps.total((cost * one).sum() for cost, one in zip(costs, (power, on, starts), strict=True))
    )


def market_split(rng, items, goods=4):
    """Share out some orders as evenly as possible. Relaxations say nothing here, so the tree is large."""
    orders, taken = rng.integers(0, 100, (goods, items)), ps.integers("taken", items, 0, 1)
    miss, excess = ps.reals("miss", goods, 0, 100 * items), orders @ taken - orders.sum(1) // 2
    return ps.Problem([excess <= miss, -excess <= miss], minimize=miss.sum())


SPLIT_SIZES = 22, 26


def sparse_with_clauses(count):
    """Build a flux balance of 2,000 variables, in which some pairs of the best solution's fluxes exclude each other."""
    problem = ps.read(ROOT / "experiments" / "models" / "flux_large.lp")
    best = ps.optimize(problem).solution
    used = [
        ps.real(name, *ends)
        for name, *ends in (one[:3] for one in problem.variables)
        if ends[0] == 0 and best[name] > 1
    ]
    clauses = [(used[2 * at] <= 0) | (used[2 * at + 1] <= 0) for at in range(count)]
    return ps.Problem([*problem.constraints, *clauses], problem.variables, objectives=problem.objectives)


def job_shop(jobs):
    """Build the plain job-shop model, without the bound from each machine's load that `examples/jobshop.py` adds."""
    makespan = ps.real("makespan", 0, sum(takes for job in jobs for _, takes in job))
    constraints, on_machine = [], {}
    for number, job in enumerate(jobs):
        starts = ps.reals(f"job{number}", len(job), 0)
        for start, following, (machine, takes) in zip(starts, [*starts[1:], makespan], job, strict=True):
            constraints.append(start + takes <= following)
            on_machine.setdefault(machine, []).append((start, start + takes))
    pairs = (pair for operations in on_machine.values() for pair in itertools.combinations(operations, 2))
    constraints += [(end <= later) | (later_end <= start) for (start, end), (later, later_end) in pairs]
    return ps.Problem(constraints, minimize=makespan)


SIZES = {
    piecewise: (20, 40),
    relu: (15, 25),
    path: (14, 30),
    strip: (10, 14, 16),
    lot_sizing: (30, 45),
    fixed_charges: (10,),
    commitment: (5, 10),
}
