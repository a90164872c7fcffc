"""Intervals and tests by the profile likelihood."""
