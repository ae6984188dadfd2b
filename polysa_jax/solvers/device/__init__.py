"""Searches in floats, on batches: pad, run a kernel, check."""
