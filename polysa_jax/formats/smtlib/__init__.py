"""SMT-LIB 2.6 scripts over linear real arithmetic."""
