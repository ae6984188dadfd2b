"""Run the benchmarks beside other solvers, and cross-check every answer: python -m experiments.benchmark"""

from experiments import (
    adapters,
    device,
    disjunctions,
    harness,
    kernel,
    optima,
    polytopes,
    processes,
    proofs,
    queries,
    reading,
    restarts,
    scenarios,
    sizes,
    throughput,
)

SECTIONS = {
    section.__name__: section
    for section in (
        *(throughput.families, throughput.jax_peers, throughput.shapes, throughput.scaling, sizes.tenfold),
        sizes.growth,
        *(restarts.misses, restarts.easy_misses, restarts.restart_cost, restarts.studies),
        *(optima.optima, optima.optima_peers, processes.one_program, disjunctions.choices, disjunctions.models),
        proofs.proofs,
        *(kernel.first_calls, kernel.single_calls, kernel.cores, kernel.limits),
        *(optima.warm_starts, scenarios.scenarios),
        *(adapters.scipy_calls, adapters.scipy_sparse),
        *(device.host_share, device.in_a_trace),
        *(queries.session, queries.domains, queries.redundancy, queries.vertices, polytopes.polytopes),
        *(processes.startup, processes.compilation, processes.sweeps, processes.smtlib),
        reading.reading,
    )
}

if __name__ == "__main__":
    harness.run(SECTIONS, harness.arguments(__doc__, SECTIONS))
