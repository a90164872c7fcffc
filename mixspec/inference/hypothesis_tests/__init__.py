"""Likelihood ratio and Wald tests."""
