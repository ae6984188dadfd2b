"""This package treats regions as data, with projections, hulls, volumes, centres and containment.

The public functions are in `api`, which loads the others on first use, since FLINT takes a while to import.
"""
