"""This package strengthens one problem with disjunctions before it is searched.

1. `relaxation` states a system as clauses of *alternatives*, each of which is a conjunction of rows.
2. `propagation` finds bounds that every solution meets, if its value is below some *cutoff*.
3. `hulls` adds the rows that hold whichever alternative of a clause does.

Schedules and packings have two more: `capacity` bounds them by the room that they need, and `grid` states them for
CaDiCaL.

Each gives the reason for what it finds, from which `proving` makes steps that the checker confirms.
"""
