"""Covariances as linear operators, on grid columns or on each subject's observations."""
