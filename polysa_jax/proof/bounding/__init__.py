"""This package proves a lower bound on a linear function over the solutions of problems with disjunctions.

1. `boxes` finds finite bounds that every solution meets, if its value is below some *cutoff*.
2. `leaves` checks a search tree: its leaves must cover every case, and each has multipliers that bound its case.
3. `verdict` joins that bound with what `proof.basis` proved about the best selection of atoms.

All of these are trusted. Their bounds take strict rows for closed ones. They compute in floats by the rules of
`rounded`, and take an array namespace, so the device and the host run the same code.
"""
