"""Mean submodels: free, linear on a grid, or regressions with shapes and nonlinear parameters."""
