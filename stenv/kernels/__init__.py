"""Compiled kernels of the world. Internal: their names and arguments may change."""
