"""The simulations that calibration.py runs."""
