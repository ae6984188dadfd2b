"""This package lowers a model with parameters once, to arrays whose entries are constants or parameters."""
