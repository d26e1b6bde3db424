"""The analysis of a chunked Dataset."""
