"""Losses, forms of a covariance, the rank-one update and solvers, each for a single trial."""
