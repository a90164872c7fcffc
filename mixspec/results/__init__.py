"""Fit a model to a data set, and compute posteriors, predictions and simulations from it."""
