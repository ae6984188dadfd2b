"""`auto` for a CPU: a small C++ kernel that decides and optimises linear programs of any shape, and checks its answers.

`src/` holds the kernel, `library` loads the build that suits this processor, and `binding` calls it. None needs JAX.
"""
