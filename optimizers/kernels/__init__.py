"""Compiled kernels of the solvers. Internal: their names and arguments may change."""
