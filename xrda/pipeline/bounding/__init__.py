"""Keeping limits and sums in an analysis."""
