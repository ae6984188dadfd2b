"""This package runs resumable sweeps over grids of random problems, on local devices or a cluster."""
