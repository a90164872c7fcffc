"""Families: each defines the distribution of a component about its mean."""
