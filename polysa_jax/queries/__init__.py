"""Questions beyond satisfiability."""
