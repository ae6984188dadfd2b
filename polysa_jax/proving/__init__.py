"""This package proves one problem's bound on demand, by searching again with the answer as the cutoff.

`bounds` picks the route. `presolved` proves what `presolve` finds, `trees` follows branch and bound, `cuts` proves its
cutting planes, and `schedules` follows CaDiCaL on a grid. Nothing here is trusted, since the checker takes every step.
"""
