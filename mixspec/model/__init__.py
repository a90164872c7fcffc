"""The submodels (means, covariances, families, proportions), and their compilation from a spec."""
