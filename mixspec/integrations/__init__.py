"""mixspec inside scikit-learn and notebooks."""
