"""Linear operators learned from predicted observations."""
