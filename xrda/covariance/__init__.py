"""Covariances as operators, and the fits that produce them."""
