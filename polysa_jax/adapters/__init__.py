"""Other libraries' interfaces. Only this folder imports SciPy or cvxpy, and only on first use."""
