"""The shortest schedule of a job shop: python examples/jobshop.py [FILE] [--time-limit SECONDS]

FILE has `#` comments, then `jobs machines`, then for each job a line of `machine duration` pairs.
"""

import argparse
import itertools
from pathlib import Path

import polysa_jax as ps

SMALL_SHOP = "3 3\n0 3 1 2 2 2\n0 2 2 1 1 4\n1 4 2 3 0 1\n"


def read_jobs(text):
    rows = [list(map(int, words)) for line in text.splitlines() if (words := line.partition("#")[0].split())]
    return [list(zip(row[::2], row[1::2], strict=True)) for row in rows[1:]]


def model(jobs):
    makespan, constraints, on_machine = ps.real("makespan", 0), [], {}
    for job, operations in enumerate(jobs):
        starts = ps.reals(f"job{job}", len(operations), 0)
        for start, following, (machine, duration) in zip(starts, [*starts[1:], makespan], operations, strict=True):
            constraints.append(start + duration <= following)
            on_machine.setdefault(machine, []).append((start, duration))
    for operations in on_machine.values():
        for (first, first_takes), (second, second_takes) in itertools.combinations(operations, 2):
            constraints.append((first + first_takes <= second) | (second + second_takes <= first))
        # Implied by the disjunctions, but a search would need every order of the machine's work to see it.
        constraints.append(makespan >= sum(duration for _, duration in operations))
    return ps.Problem(constraints, minimize=makespan)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", nargs="?", type=Path)
    parser.add_argument("--time-limit", type=float)
    arguments = parser.parse_args()
    jobs = read_jobs(arguments.file.read_text("utf-8-sig") if arguments.file else SMALL_SHOP)
    best = ps.optimize(model(jobs), time_limit=arguments.time_limit)
    print(best.status, best.value, best.reason or "")
    for job, operations in enumerate(jobs if best.solution else ()):
        print(f"job {job} starts at", *(best.solution[f"job{job}[{step}]"] for step in range(len(operations))))
