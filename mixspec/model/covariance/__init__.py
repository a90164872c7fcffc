"""Covariance structures: each has an M-step on sufficient statistics and a parameter count."""
