"""Compiled kernels and solvers."""
