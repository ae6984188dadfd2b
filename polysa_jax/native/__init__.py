"""This folder is `auto` for a CPU: a small C++ kernel that solves problems of any shape, and checks its answers.

It decides and optimises, with or without disjunctions and integers.
`src/` holds the kernel, `library` loads the build that suits this processor, and `binding` calls it. None needs JAX.
"""
