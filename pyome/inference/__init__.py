"""What follows from an estimate: covariance, intervals, tests and prediction."""
