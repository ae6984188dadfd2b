"""Lowers a model with parameters once, to arrays in which each entry is a constant or a parameter's own value."""
