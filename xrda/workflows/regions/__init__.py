"""The analysis of a state that is too large for one task, region by region."""
