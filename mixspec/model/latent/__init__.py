"""Latent structures: how the classes of the rows are distributed, and depend on each other."""
