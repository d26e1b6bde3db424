"""From Datasets and observation tables to arrays, and back."""
