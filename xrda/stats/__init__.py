"""Scores, densities and samplers."""
