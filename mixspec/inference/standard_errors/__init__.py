"""Standard errors, and when they cannot be trusted."""
