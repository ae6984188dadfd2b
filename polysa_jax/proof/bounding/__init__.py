"""Proves a lower bound on a linear function over the solutions of a problem with disjunctions.

1. `relaxation` states a system as clauses of *alternatives*, each of which is a conjunction of rows.
2. `boxes` finds finite bounds that every solution meets, if its value is below some *cutoff*.
3. `hulls` adds the rows that hold whichever alternative of a clause does.
4. `leaves` checks a search tree: its leaves must cover every case, and each has multipliers that bound its case.
5. `verdict` joins that bound with what `proof.basis` proved about the best selection of atoms.

Schedules and packings have two more: `capacity` bounds them by the room that they need, and `grid` states them for
CaDiCaL.

All of these are trusted. Their bounds take strict rows for closed ones. Those that compute in floats follow the rules
of `rounded`, and take an array namespace, so the device and the host run the same code. A batch needs only `boxes`,
`leaves` and `verdict`.
"""
