"""Methods that weight the model's own runs: Monte Carlo, importance sampling and subset simulation."""
