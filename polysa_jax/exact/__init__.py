"""Searches in rational arithmetic. They need no JAX, and finish what floats cannot settle."""
