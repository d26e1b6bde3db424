"""Learning from the innovations."""
