"""Conditioning parameters on a forward model's responses."""
