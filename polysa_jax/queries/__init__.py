"""This package answers the questions beyond satisfiability, such as domains, optima, samples and vertices."""
