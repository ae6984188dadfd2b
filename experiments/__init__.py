"""These scripts benchmark us beside other solvers, and redo the papers' evaluations."""
