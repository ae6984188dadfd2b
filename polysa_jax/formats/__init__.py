"""One file format a file, to and from the model."""
