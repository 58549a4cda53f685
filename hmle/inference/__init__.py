"""The statistics behind `hmle.GaussianProcess`: likelihood, search, uncertainty and kriging."""
