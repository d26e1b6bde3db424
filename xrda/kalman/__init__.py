"""The Kalman update of plain arrays, for any covariance."""
