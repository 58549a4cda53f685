"""Between the estimator and the model: its arguments as numbers, its facts, and its file."""
