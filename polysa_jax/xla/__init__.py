"""This folder holds the array programs of every method, and what launches them: chunks, devices and compiled code.

Importing the folder itself loads no JAX.
"""
