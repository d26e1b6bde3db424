"""Changes of variable for fields that are not Gaussian."""
