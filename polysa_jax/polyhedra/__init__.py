"""Exact conversions between a polyhedron's inequalities and its generators, and its volume. No simplex is needed."""
