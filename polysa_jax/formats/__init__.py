"""This package reads and writes the file formats, to and from the model."""
