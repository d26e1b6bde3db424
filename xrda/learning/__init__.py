"""Estimating covariances and operators from the members."""
