"""One run of EM, or a batch of them, from given parameters to a maximum."""
