"""What lies between the Gaussian field and the values: trends and transforms."""
