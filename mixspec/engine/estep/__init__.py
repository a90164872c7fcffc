"""The E-step: kernels compute distances, then responsibilities, then sufficient statistics."""
