"""This package offers other libraries' interfaces. Only it imports SciPy or cvxpy, and only on first use."""
