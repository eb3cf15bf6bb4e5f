"""What every model shares: formulas, the optimiser, covariance, intervals and the result."""
