"""Which cells and times each observation reads."""
