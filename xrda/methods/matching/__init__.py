"""The steps of a history match under a covariance that is learned once."""
