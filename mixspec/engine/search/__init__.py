"""Many runs: starts, the best maximum of one model, and the best of a set of models."""
