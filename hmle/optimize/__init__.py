"""Searches for a maximum, which know nothing of covariances."""
