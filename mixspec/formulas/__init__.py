"""Compute a formula on the data's variables, which gives a design."""
