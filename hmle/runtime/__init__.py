"""What the numerics stand on: compilation, dense algebra, threads, progress, memory and clusters."""
