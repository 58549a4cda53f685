"""The sparse inverse Cholesky factor W, with C⁻¹ ≈ WᵀW (Schäfer, Katzfuss and Owhadi, 2021)."""
