"""Predictions on a regular grid, and under the names that files give them."""
