"""This module builds problems that are not random."""

import polysa_jax as ps


def horn_chain(clauses, satisfiable):
    """Build a chain in which each clause's disequation is impossible only once the clause before is resolved."""
    x, spare = ps.reals("x", clauses + 1, 0, 10), ps.real("spare", 0, int(satisfiable))
    chain = [(x[i] != 0) | (x[i] + x[i + 1] <= 0) for i in reversed(range(clauses))]
    return ps.Problem([x[0] <= 0, *chain, x[clauses] + spare != 0])
