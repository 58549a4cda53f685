"""The Cholesky factor of stations' series, by a Kalman filter on a small state that carries the past."""
