"""Prediction from a fitted covariance: means, variances, draws and the variogram."""
