"""Accurate products with a covariance matrix, by the fast multipole method."""
