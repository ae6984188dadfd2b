"""Resumable runs over grids of random problems, on local devices or a cluster."""
