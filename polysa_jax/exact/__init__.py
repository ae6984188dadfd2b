"""This package has the searches in rational arithmetic. They need no JAX, and finish what floats cannot settle."""
