"""This package reads and writes SMT-LIB 2.6 scripts over linear arithmetic."""
