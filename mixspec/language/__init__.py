"""Text to Spec: parsing, checking, sets of models and printing. No arrays."""
