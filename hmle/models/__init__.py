"""A model's parameters, and what lies between its Gaussian field and the values: trends and transforms."""
