"""What every layer may use: checks of arguments, limits, resources and the version."""
