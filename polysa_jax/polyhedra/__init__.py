"""This package converts exactly between a polyhedron's rows and generators, and finds volumes, with no simplex."""
