"""This folder holds the papers' methods HSA, POLYSA, DHSA and DPOLYSA, with their restarts and selections.

No simplex takes part.

They only search. `xla/check.py` and the host's verifier decide which of their candidates are answers.
"""
