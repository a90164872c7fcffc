"""Observation models: how the latent normal values become the observed values."""
