"""Graphical procedures: their weights, their tests and their file format. A concrete call needs no JAX."""
