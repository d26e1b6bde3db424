"""Positions, distances, orderings, neighbours and interpolation weights."""
