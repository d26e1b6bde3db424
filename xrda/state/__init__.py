"""The members of one analysis as a matrix, in memory or in chunks."""
