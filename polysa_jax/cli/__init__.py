"""This package implements the `polysa` command."""
