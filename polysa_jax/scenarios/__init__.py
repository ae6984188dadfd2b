"""This package lowers a model with parameters once, to arrays whose entries are constants or parameters.

`lifting` gives each parameter and each product a column, `entries` copies a parameter straight into the arrays where it
stands alone, and `template` fills them for a chunk. No entry is computed from a parameter, which keeps it exact in any
float type and makes its derivative a copy.
"""
