"""The posterior of a model's parameters, and the few values of them over which predictions average."""
