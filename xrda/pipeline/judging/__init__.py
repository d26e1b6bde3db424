"""What the innovations say of the observations, and of the prior."""
