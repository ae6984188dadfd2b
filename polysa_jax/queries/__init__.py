"""LinearPrograms beyond satisfiability."""
