"""Likelihood ratios, the bootstrap, standard errors and agreement indices."""
