"""Placing, checking and accounting for observations."""
