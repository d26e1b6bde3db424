"""The analysis of a state that is too large for any one task to hold, tile by tile."""
