"""A program outside Python as a model."""
