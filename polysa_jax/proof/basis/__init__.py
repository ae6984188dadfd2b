"""This package proves, from a basis, that a linear program is optimal, infeasible or unbounded.

Call the n coordinates and the m rows' values the *variables*. A basis makes n of them nonbasic, and their values fix
the basic ones. It also gives each variable a dual value, such that the objective is the sum of the variables times
their dual values, and that of a basic variable is 0. The dual values solve the transposed system, so one
piece of code serves both sides.

Each side's exact solution is enclosed in intervals, by the first of these means that works:

1. `ties`: sums of whole numbers, where the data are short decimals and the solution has a small denominator;
2. `enclosure`: rounding bounds around an approximate inverse, with exact ties where the structure shows them;
3. the same for a point moved slightly inward, where a basic variable is tied with its bound for no such reason.

`verdict` then reads the answer from the intervals. Those three files are trusted, and follow the rules of `rounded`.
`estimates` and `verify` only choose what to try. What is left goes to `exact.pivots`.

Like `rounded`, all of this takes an array namespace, so the array programs and the host run the same code. `host`
runs it on either back end's certificates. The native kernel has a checker of its own, which shares no code with this.
"""
