"""The covariance families, one to a file."""
