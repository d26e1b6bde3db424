"""One prior, analysed for many dates."""
