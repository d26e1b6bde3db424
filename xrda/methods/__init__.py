"""The updates, on plain arrays."""
